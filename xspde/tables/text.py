"""From the bytes of a text table to its cells: the encoding, the line ends and the separator."""

import codecs
import collections
import csv
import io
import re

import pandas as pd

from xspde.status import warn

# The lines that are searched for the separator and the header.
TOP_LINES = 200
_MARKS = {
    **dict.fromkeys((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    **dict.fromkeys((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256", "cp874"]
_SEPARATORS = ("\t", ";", "|", ",")
_QUOTED = re.compile(r'(?<![^\t;|,\n])"(?:[^"]|"")*"(?![^\t;|,\n])')
_ESCAPED = "[\udc80-\udcff]"  # How "surrogateescape" leaves a byte that is not UTF-8.


def decoded(raw: bytes, encoding: str | None, label: str) -> str:
    """The text, with plain line ends. A warning says if a code page had to be guessed."""
    stated = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), encoding)
    if stated is None and raw[:400].count(0) > len(raw[:400]) / 3:
        stated = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(stated or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if stated not in (None, "utf-8") or encoding:
            raise ValueError(f"{label} is not {stated} ({error}). Check encoding=.") from None
        text = _guessed(raw, label)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")


def _guessed(raw: bytes, label: str) -> str:
    if re.search(rb"[\x01-\x08\x0e-\x19]", raw[:4096]):
        raise ValueError(f"{label} is not a text table, an Excel workbook or a Parquet file.")
    text, page = raw.decode("utf-8", "surrogateescape"), "cp1252"
    words = re.findall(rb"[\x80-\xff][\x40-\xff]*", raw[:10_000_000])[:2000]
    # Latin scripts have an accent here and there, and others whole words beyond ASCII.
    if any(re.search(rb"[\x80-\xff]{4}", word) and not _is_utf8(word) for word in words):
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        page = best.encoding if best else page
    if page == "cp1252":  # Any UTF-8 around the stray bytes is kept.
        text = re.sub(_ESCAPED, lambda m: bytes([ord(m[0]) - 0xDC00]).decode(page, "replace"), text)
    else:
        text = raw.decode(page, "replace")
    example = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)
    warn(
        f"{label} is not UTF-8, so it was read as {page}, which gives {example and example[0]!r}. "
        "If that is misspelt, name the code page with encoding=."
    )
    return text


def _is_utf8(raw: bytes) -> bool:
    return raw.decode("utf-8", "ignore").encode() == raw


def split_cells(text: str, sep: str | None, label: str) -> tuple[pd.DataFrame, list[int]]:
    """Every line's cells as text, by line number, and the number of cells in the top lines."""
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):  # Excel's own
        sep, text = sep or hint[1], text[hint.end() - 1 :]
    top = _top_rows(text)
    sep = sep or _separator(top)
    if len(sep) != 1:
        raise ValueError(f"sep= is one character, or ' ' for any run of spaces; not {sep!r}.")
    widths = [_width(line, sep) for line in top]
    for index, line in enumerate(top):  # A stray quote in a title would swallow the table.
        if widths[index] < 2 and line.startswith('"') and line.count('"') == 1:
            text = text.replace(line, line[1:], 1)
    if sep == " ":
        text = re.sub(r"(?m)^ *#+ *", "", text)
    try:
        cells = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if sep == " " else sep,
            header=None,
            names=range(max(widths) + 1),
            dtype=object,
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        reason = str(error).rpartition("error: ")[2].strip()
        raise ValueError(
            f"Cannot split {label} at {sep!r}: {reason}. Correct that line, or give sep=."
        ) from None
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return cells, widths


def _top_rows(text: str) -> list[str]:
    """The first lines, less the breaks within quoted cells, as in a header that wraps."""
    top = "\n".join(text[:2_000_000].split("\n")[: 2 * TOP_LINES])
    return _QUOTED.sub(lambda cell: cell[0].replace("\n", " "), top).split("\n")[:TOP_LINES]


def _width(line: str, sep: str) -> int:
    line = " ".join(line.split()) if sep == " " else line
    try:
        return len(next(csv.reader([line], delimiter=sep, skipinitialspace=True)))
    except csv.Error:
        return line.count(sep) + 1


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines alike. The header tells it from a decimal comma."""
    lines = [line for line in lines if not line.startswith("#")]

    def agreeing(sep: str) -> int:
        widths = collections.Counter(_width(line, sep) for line in lines)
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    return best if 2 * agreeing(best) >= agreeing(" ") else " "

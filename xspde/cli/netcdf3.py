"""The size that a classic netCDF file should have. The library reads a missing end as zeros."""

import math
from pathlib import Path

# Bytes for each of the format's types, which are numbered from 1.
_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def declared_size(path: Path) -> int:
    """Where the last value ends, by the header of a file that starts with "CDF"."""
    with path.open("rb") as file:
        version = file.read(4)[3]
        width = 8 if version == 5 else 4

        def number(size: int = width) -> int:
            if len(raw := file.read(size)) < size:
                raise EOFError("it ends within its header")
            return int.from_bytes(raw)

        def skip(size: int) -> None:
            file.seek(size + -size % 4, 1)

        def entries() -> range:
            number(4)  # which list it is
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip(number())
                skip(_SIZES[number(4)] * number())

        records, lengths = number(), []
        for _ in entries():
            skip(number())
            lengths.append(number())
        skip_attributes()
        ends, recorded = [0], []
        for _ in entries():
            skip(number())
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _SIZES[number(4)] * math.prod(length or 1 for length in shape)
            number()  # the same with padding, unless it is too large to be stored
            start = number(4 if version == 1 else 8)
            if shape[:1] == [0]:
                recorded.append((start, size))
            else:
                ends.append(start + size)
    if 0 < records < 256**width - 1:  # The largest number marks a file that is being streamed.
        stride = sum(size + (-size % 4 if len(recorded) > 1 else 0) for _, size in recorded)
        ends += [start + (records - 1) * stride + size for start, size in recorded]
    return max(ends)

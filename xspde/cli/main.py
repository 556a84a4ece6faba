"""Running a command, with each warning and error as one line."""

import functools
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from xspde.cli.arguments import COMMANDS, TABLE_OPTIONS, command_parser, plain_parser

_SHARED = (*TABLE_OPTIONS, "positions", "model", "likelihood", "method", "transform", "pool", "at")
# The library's messages name its arguments. Those within brackets belong to some other call.
_ARGUMENT = re.compile(rf"(?<![^ ])(?<!--select )({'|'.join(_SHARED)})=(?![^()]*\))(?=(\w|')?)")


def script() -> int:
    """The installed command, which without arguments shows its help."""
    return main(sys.argv[1:] if sys.argv[1:] not in ([], ["-h"], ["--help"]) else ["help"])


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    is_lone_file = len(words) == 1 and Path(words[0]).is_file()
    if words == ["help"] and not is_lone_file:
        command_parser().print_help()
        return 0
    has_command = bool(words) and words[0] in COMMANDS and not is_lone_file
    arguments = (command_parser() if has_command else plain_parser()).parse_args(words)
    from xspde.cli.commands import run  # Help and usage errors need none of the numerics.

    for stream in (sys.stdout, sys.stderr):  # A station's name may not fit the terminal's encoding.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warn_once = functools.cache(functools.partial(_say, "warning"))
        warnings.showwarning = lambda message, *_, **__: warn_once(str(message))
        try:
            run(arguments)
        except (OSError, ValueError, TypeError, MemoryError, RuntimeError, ImportError) as error:
            _say("error", error)
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _say(kind: str, message: Any) -> None:
    line = " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(message)).split())
    line = _ARGUMENT.sub(lambda m: f"--{m[1].replace('_', '-')}{' ' * bool(m[2])}", line)
    line = re.sub(r"coords=\{'x': ([^,]+), 'y': ([^,}]+)\}", r"--coords \1 \2", line)
    line = re.sub(r"coords=\{'time': ([^,}]+)\}", r"--time \1", line)
    tqdm.write(f"xspde: {kind}: {line}", file=sys.stderr)  # on a line apart from any bar

"""The commands and their options."""

import argparse
from pathlib import Path
from typing import Any, get_args

from xspde.accessor import SpdeAccessor
from xspde.cli.statements import known
from xspde.models.base import Likelihood, Model

COMMANDS = {
    "fit": "estimate a model's parameters",
    "predict": "map the field and its sd, with the gaps filled",
    "smooth": "denoise a record and fill its gaps from all its steps",
    "validate": "score the prediction of each value from the others",
}
# What a stored fit remembers.
MODEL_OPTIONS = ("model", "likelihood", "method", "transform", "covariates", "pool")


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false", "yes", "no"):
        raise argparse.ArgumentTypeError("give true or false")
    return text.lower() in ("true", "yes")


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isdigit() else text


# The arguments of `open_table`.
TABLE_OPTIONS: dict[str, dict[str, Any]] = {
    "time": {"nargs": "+", "metavar": "NAME", "help": "the time's column(s), or coordinate"},
    "station": {"metavar": "COLUMN", "help": "the stations' names"},
    "lon": {"metavar": "COLUMN", "help": "their longitudes"},
    "lat": {"metavar": "COLUMN", "help": "their latitudes"},
    "name": {"help": "what to call the values of a wide table"},
    "dayfirst": {"type": _truth, "metavar": "true|false", "help": "01/02/2024 is in February"},
    "decimal": {"choices": [".", ","], "metavar": "MARK", "help": "'.' or ','"},
    "na_values": {"nargs": "+", "metavar": "CELL", "help": "what stands for a missing value"},
    "sep": {"type": lambda text: text.replace("\\t", "\t"), "help": "the separator"},
    "encoding": {"help": "such as cp1252"},
    "sheet": {"help": "the name of a workbook's sheet"},
}
# The options that only some commands have.
_ABSENT = dict.fromkeys((*MODEL_OPTIONS, "fit", "at", "resolution", "step", "blocks", "csv"))


def plain_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m xspde",
        description="Fit a Matérn field to u, v and wind speed at every step of a file, print a "
        "summary, and write NAME_fit.nc and NAME_map.png.",
        epilog=f"For more, put a command first: {', '.join(COMMANDS)}. Each has its own --help.",
    )
    parser.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="default: simulated data"
    )
    _add_basics(parser)
    unset = dict.fromkeys((*TABLE_OPTIONS, "positions", "select", "every"))
    parser.set_defaults(command=None, **_ABSENT, **unset)
    return parser


def command_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="xspde",
        description="Fit SPDE models to climate fields and station tables, and map them.",
        epilog="Each command has its own --help.",
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        command.set_defaults(**_ABSENT)
        _add_data(command)
        _add_model(command, name)
        _add_results(command, name)
        tables = command.add_argument_group("tables, where the detection needs help")
        for option, settings in TABLE_OPTIONS.items():
            tables.add_argument(f"--{option.replace('_', '-')}", **settings)
    return parser


def _add_basics(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--out", type=Path, default=Path("xspde-output"), metavar="DIR", help="default: %(default)s"
    )
    add("--variables", nargs="+", metavar="NAME", help="default: the winds, or the only field")
    add("--coords", nargs=2, metavar=("X", "Y"), help="the coordinates, if they are not recognised")
    add("--overwrite", action="store_true", help="replace the results of an earlier run")


def _add_data(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="netCDF, GRIB, Zarr or tables")
    _add_basics(parser)
    add("--positions", type=Path, metavar="TABLE", help="the positions of a table's stations")
    add(
        "--select",
        nargs="+",
        action="extend",
        metavar="NAME=VALUES",
        help="such as level=500, time=2024-01, station=A,B or latitude=40..50",
    )
    add("--every", metavar="INTERVAL", help="keep one step in each, such as 1h")


def _choices(argument: str) -> list[str]:
    """The words that `fit` takes for an argument."""
    options = get_args(SpdeAccessor.fit.__annotations__[argument])
    return [word for one in options for word in get_args(one) or [one] if isinstance(word, str)]


def _add_model(parser: argparse.ArgumentParser, command: str) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--model", help=f"{', '.join(known(Model))}; or as in 'Matern(smoothness=1.5)'")
    add("--likelihood", help=f"{', '.join(known(Likelihood))}; or as in 'Gaussian(noise_sd=0.2)'")
    add("--method", choices=_choices("method"), help="default: multiscale on grids, else bayes")
    add("--transform", choices=_choices("transform"), help="for what cannot be negative")
    add("--covariates", nargs="+", metavar="NAME", help="variables that enter the mean")
    add("--pool", nargs="+", metavar="DIM", help="dimensions that share the parameters")
    if command != "fit":
        add("--fit", type=Path, metavar="FILE", help="a stored fit, in place of all these")


def _add_results(parser: argparse.ArgumentParser, command: str) -> None:
    group = parser.add_argument_group("results")
    group.add_argument("--csv", action="store_true", help="write a table")
    if command in ("predict", "smooth"):
        add = group.add_mutually_exclusive_group().add_argument
        add("--resolution", help="of a new grid: in degrees, as 0.1, or as 5km")
        add("--at", type=Path, metavar="FILE", help="another file, whose grid or points to use")
    if command == "smooth":
        group.add_argument("--step", metavar="INTERVAL", help="of the result, such as 30min")
    if command == "validate":
        group.add_argument(
            "--blocks", type=_number_or_name, help="regions to leave out: how many, or a variable"
        )

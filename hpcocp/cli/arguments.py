"""The commands and their options."""

import argparse
import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from hpcocp.errors import InputError
from hpcocp.version import __version__

_EPILOG = """exit status: 0 done; 1 a solver or the system failed; 2 bad input; 3 a limit came before the
tolerance; 75 stopped by a signal or by max_seconds. Without a command, the built-in case `paper` is solved."""


class _RaisingParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse_arguments(arguments: Sequence[str], quiet: bool) -> argparse.Namespace:
    """Parse the command line, or raise InputError. A `quiet` rank prints neither the help nor the version."""
    words = list(arguments) or ["solve", "paper"]
    for i, word in enumerate(words[:-1]):  # an expression may start with a minus sign
        if word == "--control" and not words[i + 1].startswith("--"):
            words[i : i + 2] = [f"--control={words[i + 1]}"]
            break
    with contextlib.redirect_stdout(io.StringIO()) if quiet else contextlib.nullcontext():
        options = _parser().parse_args(words)
    options.by_default = not arguments
    return options


def _parser() -> argparse.ArgumentParser:
    parser = _RaisingParser(
        prog="hpcocp", description="Optimal control with guaranteed bounds on the optimal cost.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=f"hpcocp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, case: bool = False, writes: bool = False) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if case:
            sub.add_argument("case", metavar="CASE", help="a TOML file, or the name of a built-in case")
        if case or writes:
            sub.add_argument(
                "--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="change one value of the case"
            )
            sub.add_argument(
                "--out", type=Path, metavar="DIR", help="the folder for the results (default: a new one under runs/)"
            )
            sub.add_argument("--force", action="store_true", help="replace the run that DIR holds")
        return sub

    solve = command("solve", "find the optimal control, with bounds on the optimal cost", case=True)
    solve.add_argument("--resume", action="store_true", help="continue the run in DIR, or start it if there is none")
    certify = command("certify", "bound the cost and the error of a given control", case=True)
    certify.add_argument(
        "--control",
        required=True,
        metavar="C",
        help="an expression; 'name=value, ...' for amplitudes or by set; a VTU or XDMF file; or the folder of a run",
    )
    certify.add_argument(
        "--field", metavar="NAME", help="which field of the file (default: the only one, or `control`)"
    )
    certify.add_argument("--project", action="store_true", help="certify the projection of C onto the admissible set")
    for sub in (solve, certify):
        sub.add_argument(
            "--progress",
            choices=("auto", "bar", "lines", "none"),
            default="auto",
            help="what a long level shows (default: a bar on a terminal, and otherwise a line now and then)",
        )
    command("constants", "enclose the Friedrichs and trace constants", case=True)
    command("check", "validate a case, and say what it would solve", case=True)
    command("paper", "run the paper's experiments, and draw its figures", writes=True)
    command("examples", "list the built-in cases, or print one").add_argument("name", nargs="?", metavar="NAME")
    command("report", "write the plots and the HTML report of a run").add_argument("folder", type=Path, metavar="DIR")
    for name, purpose in (
        ("gather", "put runs side by side in one table"),
        ("scaling", "tabulate and plot parallel efficiency per phase"),
    ):
        sub = command(name, purpose)
        sub.add_argument("folders", type=Path, nargs="+", metavar="DIR")
        sub.add_argument(
            "--out", type=Path, metavar="DIR", required=name == "scaling", help="also write the table there, as CSV"
        )
        sub.add_argument("--force", action="store_true", help="replace the table that DIR holds")
    return parser

"""What each command does. All collective; rank 0 prints."""

import contextlib
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial, wraps
from pathlib import Path
from typing import Any

import hpcocp
from hpcocp import examples
from hpcocp.api import load_until
from hpcocp.bounds.eigenvalues.friedrichs import domain_constants
from hpcocp.case.document import parse_override
from hpcocp.case.overrides import require_used
from hpcocp.cli import progress
from hpcocp.errors import InputError
from hpcocp.parallel.collective import Comm, on_root
from hpcocp.parallel.watch import Interrupted, Watch
from hpcocp.presentation.description import describe_problem
from hpcocp.presentation.digits import bracketed, bracketed_briefly
from hpcocp.presentation.levels import interval_columns
from hpcocp.presentation.standing import can_resume
from hpcocp.presentation.wording import caveats, verdict
from hpcocp.spelling import suggestion
from hpcocp.storage.folder import SUMMARY, as_json, fresh_folder
from hpcocp.storage.inputs import input_files
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.summary import constants_summary

Stop = Callable[[], bool]
Command = Callable[[Namespace, Comm, Stop], int]
_EXIT_STATUS = {"done": 0, "limit": 3, "interrupted": 75}
_COLUMN_WIDTHS = {"unknowns": 11, "lower": 22, "upper": 22, "gap": 9, "seconds": 8}  # others take that of their name


def say(comm: Comm, *lines: str) -> None:
    """Print the lines on rank 0."""
    if comm.rank == 0:
        progress.write("\n".join(lines))


def _overrides(options: Namespace) -> dict[str, Any]:
    return dict(map(parse_override, options.set))


def _load(options: Namespace, comm: Comm, stop: Stop | None = None) -> "hpcocp.Problem":
    problem = load_until(stop, options.case, _overrides(options), comm)
    for note in problem.notes:
        say(comm, f"{note}.")
    return problem


def _folder(options: Namespace, comm: Comm) -> Path:
    return options.out or fresh_folder(comm, Path(getattr(options, "case", "paper")).stem)


class _LevelTable:
    """Prints a row for each level, and the table's head before the first."""

    def __init__(self, comm: Comm, problem: "hpcocp.Problem", certifying: bool) -> None:
        self._comm = comm
        self._certifying = certifying
        self._with_degree = problem.settings.degree_is_free and problem.settings.has_tolerance
        self._is_evaluated = problem.is_evaluated
        self._with_excess = self._started = False

    def __call__(self, level: Mapping[str, Any]) -> None:
        if not self._started:
            self._with_excess = level["output_excess"] is not None
        columns = {
            "unknowns": str(level["dofs"]),
            **interval_columns(level, self._is_evaluated, self._with_excess),
            "seconds": f"{level['seconds']:.2f}",
        }
        if self._with_degree:
            columns["degree"] = str(level["degree"])
        widths = [_COLUMN_WIDTHS.get(name, len(name)) for name in columns]
        head, row = (" ".join(map(str.rjust, texts, widths)) for texts in (columns.keys(), columns.values()))
        if self._certifying:
            head += "  J(C)"
            row += "  " + bracketed_briefly({"lower": level["control_lower"], "upper": level["control_upper"]})
        say(self._comm, row if self._started else f"{head}\n{row}")
        self._started = True


def _conclude(comm: Comm, problem: "hpcocp.Problem", result: "hpcocp.Result") -> int:
    summary = result.summary
    place = f"Results are in {result.folder}"
    if not result.folder:
        place = "The folder keeps its earlier run."
    elif can_resume(summary):
        place += "; --resume continues from there."
    notes = [f"{note}." for note in summary["notes"] if note not in problem.notes]
    say(comm, *notes, *verdict(summary), place)
    return _EXIT_STATUS[result.status]


def _showing_progress(command: Command) -> Command:
    @wraps(command)
    def shown(options: Namespace, comm: Comm, stop: Stop) -> int:
        # Open MPI gives its ranks a pseudo-terminal even on the way to a file.
        with_bar = options.progress == "bar" or (options.progress == "auto" and comm.size == 1 and sys.stdout.isatty())
        is_silent = options.progress == "none" or comm.rank > 0
        with contextlib.nullcontext() if is_silent else progress.showing(with_bar):
            try:
                return command(options, comm, stop)
            except Interrupted:
                say(comm, "Stopped while the case was being set up; nothing was written.")
                return _EXIT_STATUS["interrupted"]

    return shown


@_showing_progress
def solve(options: Namespace, comm: Comm, stop: Stop) -> int:
    problem = _load(options, comm, stop)
    out = options.out if options.resume else _folder(options, comm)
    result = hpcocp.solve(
        problem,
        out=out,
        resume=options.resume,
        force=options.force,
        on_level=_LevelTable(comm, problem, certifying=False),
        should_stop=stop,
    )
    status = _conclude(comm, problem, result)
    if options.by_default:
        say(comm, "That was the built-in case `paper`. See --help for the commands.")
    return status


@_showing_progress
def certify(options: Namespace, comm: Comm, stop: Stop) -> int:
    problem = _load(options, comm, stop)
    out = _folder(options, comm)
    try:
        result = hpcocp.certify(
            problem, options.control, project=options.project, field=options.field, out=out, force=options.force,
            on_level=_LevelTable(comm, problem, certifying=True), should_stop=stop,
        )  # fmt: skip
    except InputError:
        if options.out is None and comm.rank == 0:
            with contextlib.suppress(OSError):
                out.rmdir()
        raise
    return _conclude(comm, problem, result)


def constants(options: Namespace, comm: Comm, _: Stop) -> int:
    problem = _load(options, comm)
    require_used(problem.idle)
    inputs = on_root(comm, lambda: input_files(problem))
    with contextlib.closing(RunFolder(comm, _folder(options, comm), force=options.force, inputs=inputs)) as folder:
        folder.reserve([SUMMARY])
        watch = Watch(comm)
        summary = constants_summary(domain_constants(problem, watch))
        if assumptions := list(dict.fromkeys([*problem.assumptions, *watch.assumptions])):
            summary["assumptions"] = assumptions
        if warnings := list(dict.fromkeys([*problem.warnings, *watch.warnings])):
            summary["warnings"] = warnings
        folder.write(SUMMARY, as_json(summary))
    friedrichs, trace = summary["constants"]["friedrichs"], summary["constants"]["trace"]
    say(comm, f"The Friedrichs constant lies in {bracketed(friedrichs)}.")
    if trace:
        say(comm, f"The trace constant lies in {bracketed(trace)}.")
    else:
        say(comm, "There is no Neumann boundary, and so no trace constant.")
    say(comm, *caveats(summary), f"Results are in {folder.path}")
    return 0


def check(options: Namespace, comm: Comm, _: Stop) -> int:
    problem = _load(options, comm)
    require_used(problem.idle)
    say(comm, *describe_problem(problem), "The case is valid.")
    return 0


def show_examples(options: Namespace, comm: Comm, _: Stop) -> int:
    if options.name is None:
        say(comm, *(f"{name:16} {examples.headline(name)}" for name in examples.names()))
    elif options.name in examples.names():
        say(comm, examples.path(options.name).read_text(encoding="utf-8").rstrip("\n"))
    else:
        raise InputError(f"there is no built-in case {options.name!r}{suggestion(options.name, examples.names())}")
    return 0


# The commands below import matplotlib, which a solve must not pay for.


def paper(options: Namespace, comm: Comm, _: Stop) -> int:
    from hpcocp.experiments.paper import run_experiments

    run_experiments(comm, _overrides(options), partial(_folder, options, comm), options.force, partial(say, comm))
    return 0


def report(options: Namespace, comm: Comm, _: Stop) -> int:
    from hpcocp.presentation.report import write_report

    say(comm, f"The report is {write_report(comm, options.folder)}")
    return 0


def gather(options: Namespace, comm: Comm, _: Stop) -> int:
    from hpcocp.presentation.tables import gather_runs

    say(comm, on_root(comm, lambda: gather_runs(options.folders, options.out, options.force)))
    return 0


def scaling(options: Namespace, comm: Comm, _: Stop) -> int:
    from hpcocp.presentation.tables import scaling_study

    say(comm, on_root(comm, lambda: scaling_study(options.folders, options.out, options.force)))
    return 0


STOPPABLE = ("solve", "certify")
COMMANDS: dict[str, Command] = {
    "examples": show_examples,
    **{command.__name__: command for command in (solve, certify, constants, check, paper, report, gather, scaling)},
}

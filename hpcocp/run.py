"""One run: the loop over levels, joined to its folder. All collective."""

import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.loop import Method, levels
from hpcocp.bounds.eigenvalues.friedrichs import Constants, domain_constants, is_worth_tightness
from hpcocp.errors import HpcocpWarning, InputError
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import collectively, on_root
from hpcocp.parallel.watch import Interrupted, Watch
from hpcocp.presentation.wording import assumption_lines
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.problem import Problem
from hpcocp.storage import folder as files
from hpcocp.storage import store
from hpcocp.storage.fingerprint import fingerprint
from hpcocp.storage.folder import as_csv, as_json, lines_as_csv
from hpcocp.storage.inputs import input_files
from hpcocp.storage.paraview import describe_fields
from hpcocp.storage.result import Result
from hpcocp.storage.resume import Checkpoint, load_checkpoint
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import Summary, history_rows, read_summary, response_rows, summarise

OnLevel = Callable[[Mapping[str, Any]], None]


def _depth_of_the_caller() -> int:
    """Return the `stacklevel`, for the function that asks, of the first frame outside hpcocp."""
    package = Path(__file__).parent
    inside = [Path(frame.filename).is_relative_to(package) for frame in reversed(traceback.extract_stack())]
    return [*inside, False].index(False)


def _has_results(folder: Path) -> bool:
    """Tell whether the folder's summary is anything but that of a run which was stopped before a level ended."""
    return read_summary(folder).get("levels") != []


class Run(ExitStack):
    """A run of `solve` or `certify`. Leaving its context lets another run into its folder."""

    def __init__(self, problem: Problem, command: str, should_stop: Callable[[], bool] | None) -> None:
        super().__init__()
        self._problem, self._command = problem, command
        self._folder: RunFolder | None = None
        self._fingerprint: dict[str, str] = {}
        self._constants: Constants | None = None
        self._level: LevelResult | None = None
        self._start: LevelState | None = None  # a stored mesh that is to be solved again
        self._history: list[LevelRecord] = []
        self._unproved_levels = 0
        self._replaces_a_run = False
        self._announced: set[str] = set()
        self.watch = Watch(problem.comm, should_stop, problem.seconds)
        self.watch.warnings += problem.warnings
        self.watch.assumptions += problem.assumptions
        self.watch.notes += problem.notes

    def open(self, path: Path, *, force: bool, resume: bool = False, control: object = None) -> None:
        """Claim the run's folder, and take over the run in it if `resume` is set. `control` is one to certify."""
        problem = self._problem
        inputs = on_root(problem.comm, lambda: input_files(problem, control))
        self._folder = folder = RunFolder(problem.comm, path, resume=resume, force=force, inputs=inputs)
        self.callback(folder.close)
        self._replaces_a_run = folder.replaces_a_run
        with self.watch.phase("output"):
            self._fingerprint = fingerprint(problem)
            if resume and folder.holds(files.RESULT):
                self._resume(load_checkpoint(path / files.RESULT, problem, self._fingerprint))
            elif resume and folder.holds(files.SUMMARY) and on_root(problem.comm, lambda: _has_results(path)):
                raise InputError(f"{path}: cannot resume, because {files.RESULT} is missing; --force starts again")
            names = [files.SUMMARY, files.RESULT, files.FIELDS, files.HISTORY]
            if self._command == "solve" and problem.settings.method == "projected-gradient":
                names.append(files.ITERATES)
            if isinstance(problem.control, Amplitudes) and problem.control.members and problem.outputs:
                names.append(files.RESPONSES)
            folder.reserve(names)

    def _resume(self, checkpoint: Checkpoint) -> None:
        self._constants, self._replaces_a_run = checkpoint.constants, True
        self._history, self._unproved_levels = checkpoint.history, checkpoint.unproved_levels
        self.watch.assumptions += checkpoint.assumptions
        self.watch.warnings += checkpoint.warnings
        self.watch.notes += checkpoint.notes
        if isinstance(checkpoint.start, LevelResult):
            self._level = checkpoint.start
        else:
            self._start = checkpoint.start

    def execute(self, method: Method, mesh: Mesh, on_level: OnLevel | None) -> Result:
        """Solve and save level after level. `mesh` is the problem's, with any fields that the method needs."""
        problem, watch, resumed = self._problem, self.watch, self._level
        watch.next_level = len(self._history)
        self._announce(watch.warnings)  # before the wait, of which they may warn
        with suppress(Interrupted):
            if self._constants is None:
                watch.poll()
                self._constants = domain_constants(problem, watch, is_worth_tightness(problem))
            for level in levels(problem, self._constants, watch, method, resumed or self._start or mesh):
                new = not self._history or level.record is not self._history[-1]
                self._level = level
                resumed = self._start = None  # their meshes can go
                if new:
                    self._history.append(level.record)
                self._save()
                if new and on_level:
                    on_level(asdict(level.record))
                watch.deadline = problem.settings.max_seconds
        if resumed:  # no level was added, but the status may have changed
            self._save()
        return self.result()

    def result(self) -> Result:
        """Return what has been reached. A run without a level does not replace an earlier one."""
        problem, summary, last = self._problem, self._summary(), self._level
        folder = self._folder if last or not self._replaces_a_run else None
        if folder:
            folder.write(files.SUMMARY, as_json(summary))
        solution = Solution.of(problem, last.level_state.mesh, last.functions) if last else None
        self._announce([*assumption_lines(summary["assumptions"]), *summary["warnings"]])
        return Result(problem.comm, summary, solution, folder.path if folder else None, problem.given_grid)

    def _announce(self, messages: list[str]) -> None:
        """Give each message to `warnings` once, on rank 0. A filter that makes it an error raises on all ranks."""
        new = [message for message in dict.fromkeys(messages) if message not in self._announced]
        self._announced.update(new)
        with collectively(self.watch.comm):
            if self.watch.comm.rank == 0:
                for message in new:
                    warnings.warn(message, HpcocpWarning, stacklevel=_depth_of_the_caller())

    def _summary(self) -> Summary:
        watch, level = self.watch, self._level
        return summarise(
            problem=self._problem,
            command=self._command,
            constants=self._constants,
            level=level,
            history=self._history if level else [],
            seconds=watch.comm.bcast({"total": watch.elapsed} | watch.phases()),
            watch=watch,
            unproved_levels=self._unproved_levels if level else 0,
        )

    def _save(self) -> None:
        folder, level = self._folder, self._level
        if folder is None or level is None:
            return
        with self.watch.phase("output"):
            summary = self._summary()
            # The result goes first: a resumed run trusts it, and writes the others again.
            arrays = store.save(folder, self._problem, self._fingerprint, level, summary, self.watch)
            folder.drop_report()
            folder.write(files.SUMMARY, as_json(summary))
            folder.write(files.FIELDS, describe_fields(folder.comm, arrays))
            folder.write(files.HISTORY, as_csv(history_rows(summary)))
            if summary["responses"]:
                folder.write(files.RESPONSES, lines_as_csv(response_rows(summary)))
            if "iterates" in summary:
                folder.write(files.ITERATES, as_csv(summary["iterates"]))

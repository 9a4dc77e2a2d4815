"""One run: the loop over levels, joined to its folder. All collective."""

import traceback
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.loop import Method, levels
from hpcocp.bounds.eigenvalues.friedrichs import Constants, domain_constants, is_worth_tightness
from hpcocp.errors import HpcocpWarning, InputError
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import collectively, on_root
from hpcocp.parallel.watch import Interrupted, Watch
from hpcocp.presentation.wording import assumption_lines
from hpcocp.problem.problem import Problem
from hpcocp.storage import folder as files
from hpcocp.storage import store
from hpcocp.storage.fingerprint import fingerprint
from hpcocp.storage.folder import as_csv, as_json
from hpcocp.storage.inheritance import Inheritance, bequest
from hpcocp.storage.inputs import input_files
from hpcocp.storage.paraview import describe_fields
from hpcocp.storage.result import Result
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import Summary, history_rows, read_summary, summarise

OnLevel = Callable[[Mapping[str, Any]], None]


def _depth_of_the_caller() -> int:
    """The `stacklevel`, for the function that asks, of the first frame outside hpcocp."""
    package = Path(__file__).parent
    inside = [Path(frame.filename).is_relative_to(package) for frame in reversed(traceback.extract_stack())]
    return [*inside, False].index(False)


class Run(ExitStack):
    def __init__(self, problem: Problem, command: str, should_stop: Callable[[], bool] | None) -> None:
        super().__init__()
        self._problem, self._command = problem, command
        self._folder: RunFolder | None = None
        self._fingerprint: dict[str, str] = {}
        self._constants: Constants | None = None
        self._level: LevelResult | None = None
        self._history: list[LevelRecord] = []
        self._inherited = Inheritance()
        self._stored_mesh: Mesh | None = None  # where it starts, if it can take over no level
        self._announced: set[str] = set()
        self.watch = Watch(problem.comm, should_stop, problem.seconds)
        self.watch.warnings += problem.warnings
        self.watch.assumptions += problem.assumptions
        self.watch.notes += problem.notes

    def open(self, path: Path, resume: bool, force: bool, control: object = None) -> None:
        """Take the folder, or refuse it. `control` is the one that `certify` was given."""
        problem = self._problem
        inputs = on_root(problem.comm, lambda: input_files(problem, control))
        self._folder = folder = RunFolder(problem.comm, path, resume=resume, force=force, inputs=inputs)
        self.callback(folder.close)
        with self.watch.phase("output"):
            self._fingerprint = fingerprint(problem)
            if resume and folder.holds(files.RESULT):
                self._resume(store.load_checkpoint(path / files.RESULT, problem, self._fingerprint))
            elif (
                resume
                and folder.holds(files.SUMMARY)
                and on_root(problem.comm, lambda: read_summary(path).get("levels")) != []
            ):
                raise InputError(f"{path}: cannot resume, because {files.RESULT} is missing; --force starts again")
            names = [files.SUMMARY, files.RESULT, files.FIELDS, files.HISTORY]
            if self._command == "solve" and problem.settings.method == "projected-gradient":
                names.append(files.ITERATES)
            folder.reserve(names)

    def _resume(self, checkpoint: store.Checkpoint) -> None:
        watch, inherited = self.watch, checkpoint.inheritance
        self._inherited, self._history = inherited, checkpoint.history
        watch.assumptions += inherited.assumptions
        watch.warnings += inherited.warnings
        watch.notes += inherited.notes
        if not inherited.is_same_problem:
            self._stored_mesh = checkpoint.stage.level_state.mesh
            return
        self._level, self._constants = checkpoint.stage.ended(self._problem.settings), checkpoint.constants
        if not inherited.has_margin:
            self._constants = self._find_constants(unstoppable := Watch(watch.comm))
            watch.assumptions += unstoppable.assumptions
            watch.warnings += unstoppable.warnings
            if checkpoint.constants.contradict(self._constants):
                raise InputError(
                    "cannot resume, because rounding made the stored run's constants false, and its intervals may be "
                    "too; --force starts again"
                )

    def _find_constants(self, watch: Watch) -> Constants:
        return domain_constants(self._problem, watch, is_worth_tightness(self._problem))

    def execute(self, method: Method, mesh: Mesh, on_level: OnLevel | None) -> Result:
        """`mesh` is the problem's, with any fields that the method needs."""
        problem, watch, resumed = self._problem, self.watch, self._level
        watch.activity.next_level = len(self._history)
        self._announce(watch.warnings)  # before the wait, of which they may warn
        with suppress(Interrupted):
            if self._constants is None:
                watch.poll()
                self._constants = self._find_constants(watch)
            for level in levels(problem, self._constants, watch, method, resumed or self._stored_mesh or mesh):
                new = not self._history or level.record is not self._history[-1]
                self._level, resumed = level, None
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
        """What has been reached. A run without a level does not replace an earlier one."""
        problem, summary, last = self._problem, self._summary(), self._level
        replaces_a_run = self._stored_mesh is not None or (self._folder and self._folder.replaces_a_run)
        folder = self._folder if last or not replaces_a_run else None
        if folder:
            folder.write(files.SUMMARY, as_json(summary))
        solution = Solution.of(problem, last.level_state.mesh, last.functions) if last else None
        self._announce([*assumption_lines(summary["assumptions"]), *summary["warnings"]])
        return Result(problem.comm, summary, solution, folder.path if folder else None)

    def _announce(self, messages: list[str]) -> None:
        """Give each to Python's warnings once, on rank 0. A filter that makes it an error raises on all ranks."""
        new = [message for message in dict.fromkeys(messages) if message not in self._announced]
        self._announced.update(new)
        with collectively(self.watch.comm):
            if self.watch.comm.rank == 0:
                for message in new:
                    warnings.warn(message, HpcocpWarning, stacklevel=_depth_of_the_caller())

    @property
    def _doubts(self) -> list[str]:
        return self._inherited.doubts if self._level and not self._level.binds else []

    def _summary(self) -> Summary:
        watch = self.watch
        timed = watch.comm.bcast({"total": watch.elapsed} | watch.phases())
        return summarise(
            self._problem,
            self._command,
            self._constants,
            self._level,
            self._history if self._level else [],
            timed,
            watch,
            self._doubts,
            self._inherited.unproved_levels if self._level else 0,
        )

    def _save(self) -> None:
        folder, level = self._folder, self._level
        if folder is None or level is None:
            return
        with self.watch.phase("output"):
            summary = self._summary()
            left = bequest(self._problem, self._doubts, self.watch.warnings, self.watch.notes)
            # The result goes first: a resumed run trusts it, and writes the others again.
            arrays = store.save(folder, self._problem, self._fingerprint, level, summary, left)
            folder.drop_report()
            folder.write(files.SUMMARY, as_json(summary))
            folder.write(files.FIELDS, describe_fields(folder.comm, arrays))
            folder.write(files.HISTORY, as_csv(history_rows(summary)))
            if "iterates" in summary:
                folder.write(files.ITERATES, as_csv(summary["iterates"]))

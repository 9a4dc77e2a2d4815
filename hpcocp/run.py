"""One run: the loop over levels, joined to its folder. All collective."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcocp.adaptivity.loop import Method, levels
from hpcocp.adaptivity.stage import LevelRecord, Stage
from hpcocp.bounds.constants import Constants, domain_constants, is_worth_tightness
from hpcocp.errors import InputError
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import on_root
from hpcocp.parallel.watch import Interrupted, Watch
from hpcocp.problem.problem import Problem
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.storage import folder as files
from hpcocp.storage import store
from hpcocp.storage.fingerprint import fingerprint
from hpcocp.storage.folder import as_csv, as_json
from hpcocp.storage.inputs import input_files
from hpcocp.storage.paraview import describe_fields
from hpcocp.storage.result import Result
from hpcocp.storage.run_folder import RunFolder
from hpcocp.storage.solution import Solution
from hpcocp.storage.summary import Summary, history_rows, read_summary, summarise

OnLevel = Callable[[Mapping[str, Any]], None]


class Run(ExitStack):
    def __init__(self, problem: Problem, command: str, should_stop: Callable[[], bool] | None) -> None:
        super().__init__()
        self._problem, self._command = problem, command
        self._folder: RunFolder | None = None
        self._fingerprint: dict[str, str] = {}
        self._constants: Constants | None = None
        self._stage: Stage | None = None
        self._history: list[LevelRecord] = []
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
        self._stage, self._constants = checkpoint.stage.ended(self._problem.settings), checkpoint.constants
        self._history = [LevelRecord(**record) for record in checkpoint.summary["levels"][:-1]] + [self._stage.record]
        self.watch.assumptions += checkpoint.summary.get("assumptions", [])
        if checkpoint.target_retaken and not isinstance(self._problem.cost[0], EnergyTerm):
            self.watch.assume("cost.target is in H¹ and meets the Dirichlet data, as the stored levels took it to")
        if not checkpoint.constants_have_margin:
            self._constants = self._find_constants(Watch(self._problem.comm))
            if checkpoint.constants.contradict(self._constants):
                raise InputError(
                    "cannot resume, because rounding made the stored run's constants false, and its intervals may be "
                    "too; --force starts again"
                )

    def _find_constants(self, watch: Watch) -> Constants:
        return domain_constants(self._problem, watch, is_worth_tightness(self._problem))

    def execute(self, method: Method, mesh: Mesh, on_level: OnLevel | None) -> Result:
        """`mesh` is the problem's, with any fields that the method needs."""
        problem, watch, resumed = self._problem, self.watch, self._stage
        watch.activity.next_level = len(self._history)
        with suppress(Interrupted):
            if self._constants is None:
                watch.poll()
                self._constants = self._find_constants(watch)
            for stage in levels(problem, self._constants, watch, method, resumed or mesh):
                new = not self._history or stage.record is not self._history[-1]
                self._stage, resumed = stage, None
                if new:
                    self._history.append(stage.record)
                self._save()
                if new and on_level:
                    on_level(asdict(stage.record))
                watch.deadline = problem.settings.max_seconds
        if resumed:  # no level was added, but the status may have changed
            self._save()
        return self.result()

    def result(self) -> Result:
        """What has been reached. A run without a level does not replace an earlier one."""
        problem, summary, last = self._problem, self._summary(), self._stage
        folder = self._folder if self._folder and (last or not self._folder.replaces_a_run) else None
        if folder:
            folder.write(files.SUMMARY, as_json(summary))
        solution = Solution.of(problem, last.carried.mesh, last.functions) if last else None
        return Result(problem.comm, summary, solution, folder.path if folder else None)

    def _summary(self) -> Summary:
        watch = self.watch
        timed = watch.comm.bcast({"total": watch.elapsed} | watch.phases())
        return summarise(
            self._problem,
            self._command,
            self._constants,
            self._stage,
            self._history,
            timed,
            watch,
        )

    def _save(self) -> None:
        folder, stage = self._folder, self._stage
        if folder is None or stage is None:
            return
        with self.watch.phase("output"):
            summary = self._summary()
            # The result goes first: a resumed run trusts it, and writes the others again.
            arrays = store.save(folder, self._problem, self._fingerprint, stage, summary)
            folder.drop_report()
            folder.write(files.SUMMARY, as_json(summary))
            folder.write(files.FIELDS, describe_fields(folder.comm, arrays))
            folder.write(files.HISTORY, as_csv(history_rows(summary)))
            if "iterates" in summary:
                folder.write(files.ITERATES, as_csv(summary["iterates"]))

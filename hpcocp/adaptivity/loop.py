"""Propose, judge, mark, refine. All collective."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hpcocp.adaptivity.marking import next_mesh, refinable
from hpcocp.adaptivity.methods import Outcome
from hpcocp.adaptivity.samples import Samples, take_samples
from hpcocp.arrays import Floats
from hpcocp.bounds.constants import Constants
from hpcocp.discretisation.level import Level
from hpcocp.fields.expression import Expr
from hpcocp.mesh.mesh import CellData, Mesh
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem, Settings
from hpcocp.quadrature.interval import Interval

Method = Callable[[Level, CellData], Outcome]
Ending = Literal["solved", "tolerance", "max_dofs", "rounding", "stopped"]


@dataclass(frozen=True, eq=False)
class Stage:
    """All that a finished level leaves behind. The run can continue from it."""

    mesh: Mesh
    optimal_cost: Interval
    control_cost: Interval
    given: bool  # whether the control came from outside
    allowance: float
    rounding: float  # the largest share of a gap that is rounding
    indicators: Floats
    start: CellData
    record: dict[str, Any]  # for the history
    iterates: list[dict[str, Interval]]
    functions: dict[str, Expr]
    samples: Samples
    ending: Ending = "stopped"  # what ends the run here; "stopped" while it would go on

    def excess(self, settings: Settings) -> float:
        return max(_excess(self.optimal_cost, settings), _excess(self.control_cost, settings) if self.given else 0)


def _excess(interval: Interval, settings: Settings) -> float:
    """How many times too wide an interval is; at most 1 if it meets either tolerance."""
    allowed = max((settings.tolerance or 0) * interval.upper, settings.absolute_tolerance or 0)
    return interval.width / allowed if allowed else math.inf if interval.width else 0.0


def ended(stage: Stage, settings: Settings) -> Stage:
    """The stage with the ending that its bounds call for."""
    ending: Ending = "stopped"
    if settings.tolerance is None and settings.absolute_tolerance is None:
        ending = "solved"
    elif (excess := stage.excess(settings)) <= 1:
        ending = "tolerance"
    elif stage.rounding > 0.5 and stage.rounding * excess > 0.9:
        ending = "rounding"
    return replace(stage, ending=ending)


def levels(
    problem: Problem, constants: Constants, watch: Watch, method: Method, first: Stage | CellData
) -> Iterator[Stage]:
    """Yield each level as it ends, starting after a stage or from data on the problem's mesh.

    If refinement proves impossible, the last stage comes once more, with that ending.
    """
    settings = problem.settings
    stage = first if isinstance(first, Stage) else None
    if not isinstance(first, Stage):
        yield (stage := _solve_level(problem, constants, watch, method, problem.mesh, first, None))
    del first
    while stage is not None and stage.ending == "stopped":
        watch.poll()
        with watch.phase("refinement"):
            indicators = stage.indicators * refinable(stage.mesh)
            if not anywhere(watch.comm, indicators > 0):
                yield replace(stage, ending="rounding")
                return
            refined = next_mesh(stage.mesh, indicators, stage.start, stage.excess(settings), settings)
        if refined is None:
            yield replace(stage, ending="max_dofs")
            return
        yield (stage := _solve_level(problem, constants, watch, method, *refined, stage.optimal_cost.width))


def _solve_level(
    problem: Problem,
    constants: Constants,
    watch: Watch,
    method: Method,
    mesh: Mesh,
    data: CellData,
    previous_gap: float | None,
) -> Stage:
    watch.poll()
    watch.iterations.clear()
    inherited = {key: data[key] for key in data if key == "inherited"}
    with watch.phase("spaces"):
        level = Level(
            problem,
            mesh,
            watch,
            constants.friedrichs.upper,
            constants.trace.upper if constants.trace else 0.0,
            previous_gap,
        )
    with level:
        outcome = method(level, {key: data[key] for key in data if key not in inherited})
        with watch.phase("output"):
            samples = take_samples(level, outcome.candidate)

    optimum, given, candidate = outcome.optimum, outcome.given, outcome.candidate
    goals = [(optimum, optimum.optimal_cost)] + ([(given, given.control_cost)] if given else [])
    unmet = [goal for goal in goals if _excess(goal[1], problem.settings) > 1] or goals
    # Two gaps count in proportion to their tolerances.
    scales = [
        optimum.optimal_cost.upper / cost.upper if problem.settings.tolerance and cost.upper else 1 for _, cost in unmet
    ]
    control_cost = (given or optimum).control_cost
    optimal_cost = Interval(optimum.optimal_cost.lower, min(optimum.optimal_cost.upper, control_cost.upper))
    record: dict[str, Any] = {
        "dofs": level.space.dimension_with_fixed,
        "cells": mesh.global_cells,
        "lower": optimal_cost.lower,
        "upper": optimal_cost.upper,
        "newton_iterations": outcome.steps,
        "control_lower": max(control_cost.lower, optimal_cost.lower),
        "control_upper": control_cost.upper,
        "allowance": max(verdict.allowance for verdict, _ in goals),
        "flux_dofs": level.fluxes.dimension_with_fixed,
        "iterations": dict(watch.iterations),
        "imbalance": largest(mesh.comm, mesh.local_cells) * mesh.comm.size / mesh.global_cells,
    }
    stage = Stage(
        mesh,
        optimal_cost,
        Interval(record["control_lower"], control_cost.upper),
        given is not None,
        record["allowance"],
        max(verdict.rounding / (cost.width or 1) for verdict, cost in unmet),
        np.sum([scale * verdict.indicators for scale, (verdict, _) in zip(scales, unmet, strict=True)], axis=0),
        outcome.start | inherited,
        record,
        [{"control_cost": v.control_cost, "optimal_cost": v.optimal_cost} for v in outcome.iterates],
        {"control": candidate.control, "state": candidate.state, "adjoint": candidate.adjoint},
        samples,
    )
    return ended(stage, problem.settings)

"""summary.json, and the tables that go with it."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from hpcocp.adaptivity.control_summary import ControlSummary
from hpcocp.adaptivity.diagnosis import Diagnosis
from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.output_summary import OutputSummary, finite_or_none
from hpcocp.adaptivity.tolerances import stated_demands
from hpcocp.bounds.eigenvalues.friedrichs import Constants
from hpcocp.errors import InputError, StorageError
from hpcocp.io_errors import system_failure
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitude, Amplitudes
from hpcocp.problem.cost_terms.flux import FluxTerm
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.archive import read_document
from hpcocp.storage.folder import RESULT, SUMMARY
from hpcocp.storage.migration import migrate

FORMAT = 1
NOTABLE_ALLOWANCE = 0.25  # of the gap, from quadrature alone
RATE_SPAN, MOST_NEEDED = 2, 1e30  # a rate is measured over at least this growth in unknowns; a cap on its forecast
Summary = dict[str, Any]
_STATUS = {"solved": "done", "tolerance": "done", "stopped": "interrupted"}  # every other ending has the status "limit"


def constants_summary(constants: Constants | None) -> Summary:
    """Return the summary of the command `constants`."""
    found = asdict(constants) if constants else {}
    shown = {"friedrichs": None, "trace": None} | {name: value for name, value in found.items() if value is not None}
    return {"format": FORMAT, "constants": shown}


def summarise(
    problem: Problem,
    command: str,
    constants: Constants | None,
    level: LevelResult | None,
    history: list[LevelRecord],
    seconds: Mapping[str, float],
    watch: Watch,
    unproved_levels: int,
) -> Summary:
    """Return the contents of summary.json. The first `unproved_levels` come from a stored run."""
    ending = level.ending if level else "stopped"
    summary: Summary = {"format": FORMAT, "status": _STATUS.get(ending, "limit"), "ending": ending, "command": command}
    summary |= dict.fromkeys(["optimal_cost", "control_cost", "control_error_squared", "control_distance"])
    summary |= dict.fromkeys(["state_distance", "quadrature_allowance", "dofs", "cells", "relative_control_distance"])
    summary |= dict.fromkeys(each.name for each in (*fields(ControlSummary), *fields(OutputSummary)))
    summary |= dict.fromkeys(["outputs", "optimal_amplitudes", "feasible"]) | {"out_of_reach": [], "tolerances": {}}
    summary |= asdict(level.diagnosis if level else Diagnosis())
    summary["needed_dofs"] = _needed_dofs(problem, level, history[unproved_levels:])
    warnings, assumptions = list(dict.fromkeys(watch.warnings)), list(dict.fromkeys(watch.assumptions))
    if level:
        found, record = level.conclusion, level.record
        summary |= {
            "optimal_cost": _ends(found.optimal_cost),
            "control_cost": _ends(found.control_cost),
            "quadrature_allowance": record.allowance,
            "dofs": record.dofs,
            "cells": record.cells,
        }
        summary |= asdict(level.control) | asdict(level.outputs) | _outputs_and_limits(problem, level)
        summary |= _distances(problem, level) if found.feasible else {}
        gap = max(found.optimal_cost.width, found.control_cost.width) if not problem.is_evaluated else math.inf
        if record.allowance > (NOTABLE_ALLOWANCE + level.rounding) * gap:
            warnings.append(
                "the integrator could not reach its accuracy on these data, "
                f"and widened the interval by {record.allowance:.1e}"
            )
        if level.iterates:
            summary["iterates"] = _iterates(level)
    return summary | {
        "constants": constants_summary(constants)["constants"],
        "tracking": problem.cost[0].name if problem.cost else None,
        "evaluated": problem.is_evaluated,
        "normalised_amplitudes": [member.name for member in _members(problem) if member.normalised],
        "labels": dict(problem.labels),
        "norms": {term.label: _norm(term) for term in problem.cost},
        "state_norm": _state_norm(problem),
        "dimension": problem.mesh.dimension,
        "degree": level.record.degree if level else problem.settings.degree,
        "ranks": problem.comm.size,
        "levels": list(map(_level, history)),
        "seconds": dict(seconds),
        "notes": list(watch.notes),
        "data": dict(problem.data),
        "warnings": warnings,
        "proved": not assumptions,
        "assumptions": assumptions,
        "unproved_levels": unproved_levels,
        "case": problem.case,
        "case_folder": problem.folder,
    }


def _level(record: LevelRecord) -> dict[str, Any]:
    """Return an entry of `levels`. It has the keys of the outputs only if they apply."""
    return {key: value for key, value in asdict(record).items() if value is not None} | {
        "upper": finite_or_none(record.upper)
    }


def _members(problem: Problem) -> tuple[Amplitude, ...]:
    return problem.control.members if isinstance(problem.control, Amplitudes) else ()


def _outputs_and_limits(problem: Problem, level: LevelResult) -> Summary:
    found = level.conclusion
    amplitudes = zip(_members(problem), found.optimal_amplitudes, strict=True)
    return {
        "outputs": {output.name: _ends(interval) for output, interval in found.outputs.items()},
        "optimal_amplitudes": {member.name: _ends(interval) for member, interval in amplitudes},
        "feasible": found.feasible,
        "out_of_reach": list(found.out_of_reach),
        "tolerances": {
            key: {"width": finite_or_none(demand.interval.width), "allowed": demand.allowed}
            for key, demand in stated_demands(problem, found, level.is_given).items()
        },
    }


def _distances(problem: Problem, level: LevelResult) -> Summary:
    """Return how far a control that keeps the hard limits is from the optimal one."""
    found, alpha = level.conclusion, problem.control.smallest_alpha
    return {
        "control_error_squared": _ends(found.error_squared),
        "control_distance": _ends(found.control_distance(alpha)),
        "state_distance": _ends(found.state_distance) if any(term.has_target for term in problem.cost) else None,
        "relative_control_distance": _ends(found.relative_control_distance(alpha, level.control.control_norm)),
    }


def _norm(term: Term) -> str:
    """Return the norm that the case asks for, however it is solved."""
    return "energy" if isinstance(term, FluxTerm) and term.written else term.name


def _needed_dofs(problem: Problem, level: LevelResult | None, history: list[LevelRecord]) -> float | None:
    """Guess the unknowns that an unmet tolerance needs, from the rate at which the gap has lately fallen."""
    if not (level and level.ending in ("max_dofs", "stopped") and (level.record.lower > 0 or level.record.upper < 0)):
        return None
    last = level.record
    earlier = [record for record in history if RATE_SPAN * record.dofs <= last.dofs]
    gaps = [record.upper - record.lower for record in (*earlier[-1:], last)]
    if not (earlier and math.inf > gaps[0] > gaps[1] > 0):
        return None
    rate = math.log(gaps[0] / gaps[1]) / math.log(last.dofs / earlier[-1].dofs)
    rate = min(rate, 2 * last.degree / problem.mesh.dimension)
    logarithm = math.log(last.dofs) + math.log(level.remaining(problem)) / rate
    return math.exp(min(logarithm, math.log(MOST_NEEDED)))


def _ends(interval: Interval | None) -> dict[str, float | None] | None:
    if interval is None:
        return None
    return {"lower": finite_or_none(interval.lower), "upper": finite_or_none(interval.upper)}


def interval_of(ends: Mapping[str, float | None]) -> Interval:
    """Return an interval of a summary, in which null stands for an infinite end."""
    lower, upper = ends["lower"], ends["upper"]
    return Interval(-math.inf if lower is None else lower, math.inf if upper is None else upper)


def _state_norm(problem: Problem) -> str | None:
    """Name the norm of `state_distance`: "terms" stands for any that weights or sums make."""
    targeted = [term for term in problem.cost if term.has_target]
    if len(targeted) == 1 and (term := targeted[0]).weight.is_one:
        if term.norm is Norm.TRACE:
            return "l2 on the boundary"
        if isinstance(term, FluxTerm) and not term.is_in_energy(problem.state.operator):
            return "gradient"
        return term.name
    return "terms" if targeted else None


def _iterates(level: LevelResult) -> list[dict[str, float]]:
    """List the bounds at each step of the projected gradient method; err² uses the last step's interval for J*."""
    rows = []
    for step, iterate in enumerate(level.iterates):
        cost, error = iterate.control_cost, level.conclusion.error_squared_of(iterate)
        rows.append(
            {
                "step": step,
                "control_lower": cost.lower,
                "control_upper": cost.upper,
                "optimal_lower": iterate.optimal_cost.lower,
                "error_squared_lower": error.lower,
                "error_squared_upper": error.upper,
            }
        )
    return rows


def history_rows(summary: Summary) -> list[dict[str, Any]]:
    """Return the rows of history.csv."""
    return [
        {"level": number}
        | {key: value for key, value in level.items() if key != "iterations"}
        | {"gap": None if level["upper"] is None else level["upper"] - level["lower"]}
        | {f"{name}_steps": count for name, count in level["iterations"].items()}
        for number, level in enumerate(summary["levels"])
    ]


def response_rows(summary: Summary) -> list[list[Any]]:
    """Return the lines of responses.csv: a header with the amplitudes, and then one for each output."""
    rows = [[name, *row.values()] for name, row in summary["responses"].items()]
    return [["output", *summary["amplitudes"]], *rows]


def read_summary(folder: Path) -> Summary:
    """Read the summary.json of a run of any release, in today's form. Not collective."""
    path, document = folder / SUMMARY, {}
    with suppress(InputError, StorageError):  # a summary may be read without it
        document = read_document(folder / RESULT)
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        if (found := summary["format"]) == FORMAT and "constants" in summary:
            return migrate(document | {"summary": summary})["summary"] if "levels" in summary else summary
    except OSError as error:
        failure = system_failure(error, path) or StorageError(f"cannot be read: {error.strerror}")
        raise type(failure)(f"{path}: {failure}") from None
    except (ValueError, LookupError, TypeError, AttributeError):
        found = FORMAT
    if found != FORMAT:
        raise InputError(f"{path}: this release reads summaries of format {FORMAT}, not {found}")
    raise InputError(f"{path}: this is not a summary of hpcocp")

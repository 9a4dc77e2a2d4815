"""summary.json, and the tables that go with it."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpcocp.adaptivity.loop import Stage
from hpcocp.bounds.constants import Constants
from hpcocp.errors import InputError
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.interval import Interval
from hpcocp.storage.folder import SUMMARY

FORMAT = 1
Summary = dict[str, Any]
_STATUS = {"solved": "done", "tolerance": "done", "max_dofs": "limit", "rounding": "limit", "stopped": "interrupted"}


def constants_summary(constants: Constants | None) -> Summary:
    return {"format": FORMAT, "constants": asdict(constants) if constants else {"friedrichs": None, "trace": None}}


def error_squared(control_cost: Interval, optimal_cost: Interval) -> Interval:
    """err²(v) = J(v) − J*"""
    return (control_cost - optimal_cost).non_negative()


def summarise(
    problem: Problem,
    command: str,
    constants: Constants | None,
    stage: Stage | None,
    history: list[dict[str, Any]],
    seconds: Mapping[str, float],
    warnings: list[str],
) -> Summary:
    ending = stage.ending if stage else "stopped"
    summary: Summary = {"format": FORMAT, "status": _STATUS[ending], "ending": ending, "command": command}
    summary |= dict.fromkeys(
        ["optimal_cost", "control_cost", "control_error_squared", "control_distance", "state_distance"]
    )
    summary |= dict.fromkeys(["quadrature_allowance", "dofs", "cells"])
    warnings = list(warnings)
    if stage:
        error = error_squared(stage.control_cost, stage.optimal_cost)
        scaled = Interval.outwards(0.0, error.upper / problem.control.smallest_alpha)
        summary |= {
            "optimal_cost": asdict(stage.optimal_cost),
            "control_cost": asdict(stage.control_cost),
            "control_error_squared": asdict(error),
            # err² is at least T's norm of y(v) − y(u), squared, plus α‖v − u‖².
            "control_distance": asdict(scaled.sqrt()),
            "state_distance": asdict(Interval(0.0, error.upper).sqrt()),
            "quadrature_allowance": stage.allowance,
            "dofs": stage.record["dofs"],
            "cells": stage.record["cells"],
        }
        gap = max(stage.optimal_cost.width, stage.control_cost.width)
        if stage.allowance > (0.25 + stage.rounding) * gap:
            warnings.append(
                "the integrator could not reach its accuracy on these data, "
                f"and widened the interval by {stage.allowance:.1e}"
            )
        if stage.iterates:
            summary["iterates"] = _iterates(stage)
    return summary | {
        "constants": constants_summary(constants)["constants"],
        "tracking": problem.tracking.name,
        "dimension": problem.mesh.dimension,
        "degree": problem.settings.degree,
        "ranks": problem.comm.size,
        "levels": list(history),
        "seconds": dict(seconds),
        "warnings": warnings,
        "case": problem.case,
    }


def _iterates(stage: Stage) -> list[dict[str, float]]:
    """The bounds at each step of the projected gradient method; err² uses the last step's interval for J*."""
    rows = []
    for step, iterate in enumerate(stage.iterates):
        cost, error = iterate["control_cost"], error_squared(iterate["control_cost"], stage.optimal_cost)
        rows.append(
            {
                "step": step,
                "control_lower": cost.lower,
                "control_upper": cost.upper,
                "optimal_lower": iterate["optimal_cost"].lower,
                "error_squared_lower": error.lower,
                "error_squared_upper": error.upper,
            }
        )
    return rows


def history_rows(summary: Summary) -> list[dict[str, Any]]:
    return [
        {"level": number}
        | {key: value for key, value in level.items() if key != "iterations"}
        | {"gap": level["upper"] - level["lower"]}
        | {f"{name}_steps": count for name, count in level["iterations"].items()}
        for number, level in enumerate(summary["levels"])
    ]


def read_summary(folder: Path) -> Summary:
    """Not collective."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        found = summary["format"]
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: this is not a summary of hpcocp") from None
    if found != FORMAT:
        raise InputError(f"{path}: this release reads summaries of format {FORMAT}, not {found}")
    return summary

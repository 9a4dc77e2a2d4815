"""What a resumed run may take over from a stored one, whichever release wrote that. Not collective."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hpcocp.problem.problem import Problem
from hpcocp.problem.terms.energy import EnergyTerm
from hpcocp.storage.fingerprint import exact_digest
from hpcocp.storage.folder import as_json
from hpcocp.storage.summary import ESTIMATED, Summary, assumptions_of

_TESTED = "the duality constants of the stored levels, which an earlier release tested and did not prove, are true"
_RETAKEN = "cost.target is in H¹ and meets the Dirichlet data, as the stored levels took it to"
_CHANGED = (
    "A constant of the case differs from the stored run's in its last digits, so this run started again, on that "
    "run's last mesh"
)
_REWRITTEN = (
    "The case is not written as the stored run's was, and that run's record cannot show that it means the same, so "
    "its last mesh was solved again"
)
_OF_A_LEVEL = "on some mesh"  # in each warning that a level of an earlier release could raise


@dataclass(frozen=True)
class Inheritance:
    """The default is that of a run that starts afresh."""

    is_same_problem: bool = True  # if not, only the mesh is of use
    kept_levels: int = 0  # of the history
    unproved_levels: int = 0  # the first so many, on which no later level builds
    doubts: list[str] = field(default_factory=list)  # assumptions that lapse with the next level
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # but for those that reading the case raises again
    notes: list[str] = field(default_factory=list)
    has_dualities: bool = False  # whether the stored ones are proved for this problem
    has_margin: bool = True  # whether the domain's constants allow for the rounding in their factorisation


def bequest(problem: Problem, doubts: list[str], warnings: list[str], notes: list[str]) -> dict[str, Any]:
    """The keys of a checkpoint's document that `inherited` reads."""
    return {
        "exact_digest": exact_digest(problem),
        "doubts": doubts,
        "raised": {
            "warnings": [each for each in warnings if each not in problem.warnings],
            "notes": [each for each in notes if each not in problem.notes],
        },
        "constants_have_margin": True,
        "dualities_are_proved": True,
    }


def inherited(document: Mapping[str, Any], problem: Problem, target_retaken: bool) -> Inheritance:
    """From a checkpoint with the problem's fingerprint, which forgives the last digits of a constant."""
    summary: Summary = document["summary"]
    levels = len(summary["levels"])
    if _as_stated(summary["case"]) != _as_stated(problem.case):
        if "exact_digest" not in document:
            return Inheritance(False, kept_levels=levels, unproved_levels=levels, notes=[_REWRITTEN])
        if document["exact_digest"] != exact_digest(problem):
            return Inheritance(False, notes=[_CHANGED])

    assumptions, has_dualities = assumptions_of(summary), document.get("dualities_are_proved", False)
    doubts = list(document.get("doubts", [each for each in assumptions if each == ESTIMATED]))
    if not has_dualities and any(each["found"] for each in document.get("dualities", {}).values()):
        doubts.append(_TESTED)
    if target_retaken and not isinstance(problem.cost[0], EnergyTerm):
        assumptions.append(_RETAKEN)
    raised = document.get("raised") or {"warnings": [each for each in summary["warnings"] if _OF_A_LEVEL in each]}
    return Inheritance(
        kept_levels=levels,
        unproved_levels=levels if doubts else summary.get("unproved_levels", 0),
        doubts=doubts,
        assumptions=[each for each in assumptions if each not in doubts],
        warnings=raised["warnings"],
        notes=raised.get("notes", []),
        has_dualities=has_dualities,
        has_margin=document.get("constants_have_margin", False),
    )


def _as_stated(case: Mapping[str, Any]) -> dict[str, Any]:
    """As a summary holds it, but for how it is solved."""
    return {name: section for name, section in json.loads(as_json(dict(case))).items() if name != "solver"}

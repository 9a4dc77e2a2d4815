"""What a level says of the outputs and of the heat, besides the judge's intervals. These are no bounds. Collective."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from hpcocp.adaptivity.heat_balance import heat_balance
from hpcocp.adaptivity.level_solve import LevelJudgements
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.problem.outputs import Output, Sensor


@dataclass(frozen=True)
class OutputSummary:
    """The names are those of summary.json."""

    output_details: dict[str, dict[str, Any]]
    responses: dict[str, dict[str, float]]  # by output and by amplitude
    amplitude_deviations: dict[str, float | None]  # None where the readings do not fix the amplitude
    heat_balance: dict[str, Any] | None  # None in a run of a release that had none

    @classmethod
    def of_summary(cls, summary: Mapping[str, Any]) -> "OutputSummary":
        return cls(**{each.name: summary[each.name] for each in fields(cls)})


def summarise_outputs(discrete: DiscreteProblem, judgements: LevelJudgements) -> OutputSummary:
    values, outputs = judgements.certified.outputs, discrete.problem.outputs
    names = [member.name for member in discrete.profiles.members] if discrete.profiles else []
    responses, deviations = {}, {}
    if names and judgements.responses is not None:
        rows = zip(outputs, judgements.responses.tolist(), strict=True)
        responses = {output.name: dict(zip(names, row, strict=True)) for output, row in rows}
    if judgements.deviations is not None:
        deviations = dict(zip(names, map(finite_or_none, judgements.deviations.tolist()), strict=True))
    details = {output.name: _details(output, values.centre(k).middle) for k, output in enumerate(outputs)}
    return OutputSummary(details, responses, deviations, heat_balance(discrete, judgements.certified))


def finite_or_none(number: float) -> float | None:
    """Return what JSON holds for a number that may be infinite."""
    return number if math.isfinite(number) else None


def _details(output: Output, computed: float) -> dict[str, Any]:
    sensor = output.quantity if isinstance(output.quantity, Sensor) else None
    return {
        "kind": output.quantity.kind,
        "computed": computed,
        "lower": finite_or_none(output.lower),
        "upper": finite_or_none(output.upper),
        "target": output.target,
        "weight": output.weight,
        "price": output.price,
        "noise": output.noise,
        "at": sensor and list(sensor.centre),
        "radius": sensor and sensor.radius,
        "on": list(output.sets),
    }

"""A run's outcome in plain words, for the terminal and the report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from hpcocp.presentation.advice import advice

_ENDINGS = {
    "solved": "Solved on the given mesh. Set solver.tolerance to refine.",
    "tolerance": "The tolerance is met.",
    "max_dofs": "The tolerance is not met: refining further would pass solver.max_dofs. The bounds hold.",
    "rounding": "The tolerance is not met: rounding keeps the gap from closing. The bounds hold.",
    "stopped": "Stopped before the tolerance was met. The bounds hold.",
}
_STATE_NORMS = {
    "energy": "in energy",
    "flux": "in energy",
    "l2": "in L² on the observed region",
    "gradient": "in the energy of its gradient on the observed region",
    "l2 on the boundary": "in L² on the observed boundary",
    "terms": "in the weighted norm of the terms with a target",
}
_NORMS = {"energy": "the energy norm", "flux": "the flux norm", "l2": "L²"}
LEAST_DIGITS, MOST_DIGITS = 3, 17  # of an interval's ends
MOST_IN_PERCENT = 0.99  # a larger ratio would be rounded up to three digits
MOST_LISTED = 40  # names in one line of the verdict


def rounded(value: float, digits: int, up: bool) -> str:
    """Write `value` with `digits` significant digits, rounded up or down."""
    number = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR).create_decimal(Decimal(value))
    if not number or -4 <= number.adjusted() < digits:
        return f"{number:f}"
    return f"{number:e}".partition("e")[0] + f"e{number.adjusted():+03}"


def outwards(lower: float, upper: float) -> tuple[str, str]:
    """Write an interval's ends rounded outwards, to two or three digits past where they part."""
    digits = MOST_DIGITS
    if upper > lower:
        shared = int(math.log10(max(abs(lower), abs(upper)) / (upper - lower)) + 0.5)
        digits = min(LEAST_DIGITS + shared, MOST_DIGITS)
    return rounded(lower, digits, up=False), rounded(upper, digits, up=True)


def bracketed(interval: Mapping[str, float]) -> str:
    """Write an interval as [lower, upper], rounded outwards."""
    return "[{}, {}]".format(*outwards(interval["lower"], interval["upper"]))


def _at_most(bound: float) -> str:
    return rounded(bound, 2, up=True)


def verdict(summary: Mapping[str, Any], with_design: bool = True) -> list[str]:
    """Return the lines that close a run. The report has the design in tables, and so leaves it out here."""
    cost = summary["optimal_cost"]
    if cost is None:
        return ["Stopped before any level ended, so there are no bounds yet.", *caveats(summary)]
    gap = cost["upper"] - cost["lower"]
    relative = f", which is {gap / cost['upper']:.1e} of it" if cost["upper"] else ""
    return [
        _ENDINGS[summary["ending"]],
        f"The optimal cost J* lies in {bracketed(cost)}; the gap is {gap:.1e}{relative}.",
        _control_cost(summary),
        _distances(summary),
        *(_design(summary) + _terms(summary) if with_design and summary["terms"] else [_tracking(summary)]),
        f"The intervals include an allowance of {summary['quadrature_allowance']:.1e} for quadrature and rounding.",
        *advice(summary),
        *warning_lines(summary["warnings"]),
        *_proof_lines(summary),
    ]


def _control_cost(summary: Mapping[str, Any]) -> str:
    error = summary["control_error_squared"]
    if summary["command"] == "certify":
        return f"The given control costs {bracketed(summary['control_cost'])}, which exceeds J* by {bracketed(error)}."
    return f"The computed control costs at most {_at_most(error['upper'])} more than the optimal one."


def _proof_lines(summary: Mapping[str, Any]) -> list[str]:
    lines = []
    if 0 < summary["unproved_levels"] < len(summary["levels"]):
        lines.append(
            f"The intervals are independent of the first {summary['unproved_levels']} level(s) of the history, "
            "which come from a stored run and have no proof."
        )
    lines.append("The intervals are not proved." if summary["assumptions"] else "The intervals are proved.")
    return lines + assumption_lines(summary["assumptions"])


def caveats(summary: Mapping[str, Any]) -> list[str]:
    """Return a line for each assumption and each warning. The summary of `constants` may lack their keys."""
    return assumption_lines(summary.get("assumptions", [])) + warning_lines(summary.get("warnings", []))


def norm_of(summary: Mapping[str, Any], term: str) -> str:
    """Say in which norm a term tracks."""
    norm = summary["norms"][term]
    return _NORMS.get(norm, norm)


def _tracking(summary: Mapping[str, Any]) -> str:
    names = list(summary["norms"])[:MOST_LISTED]
    if len(names) == 1:
        return f"The cost tracks in {norm_of(summary, names[0])}."
    return f"The cost tracks {', '.join(f'{name} in {norm_of(summary, name)}' for name in names)}."


def _distances(summary: Mapping[str, Any]) -> str:
    state = summary["state_distance"]
    apart = state and f"{_at_most(state['upper'])} {_STATE_NORMS[summary['state_norm']]}"
    if summary["control_distance"] is None:
        unknown = "Without α, quite different controls may be as good."
        return f"{unknown} Its state differs from the optimal one by at most {apart}." if apart else unknown
    line = f"It is within {_at_most(summary['control_distance']['upper'])} of the optimal control in L²"
    if relative := summary["relative_control_distance"]:
        line += f", which is {_multiple(relative['upper'])} its own size"
    return f"{line}, and its state within {apart}." if apart else f"{line}."


def _multiple(ratio: float) -> str:
    return f"{_at_most(100 * ratio)}% of" if ratio < MOST_IN_PERCENT else f"{_at_most(ratio)} times"


def _listed(title: str, items: Sequence[str]) -> list[str]:
    more = f", and {len(items) - MOST_LISTED} more in summary.json" if len(items) > MOST_LISTED else ""
    return [f"{title}: {', '.join(items[:MOST_LISTED])}{more}."] if items else []


def limit_lines(summary: Mapping[str, Any]) -> list[str]:
    """Say which limits the control reaches, and on what share of its set."""
    shares = {f"control.{end}": f" on {100 * share:.3g}% of its set" for end, share in summary["active_shares"].items()}
    reached = [key + shares.get(key, "") for key in summary["active_limits"]]
    zero = [f"The control is zero{shares['control.zero']}."] if "control.zero" in shares else []
    return (_listed("Limits reached", reached) or ["The control reaches no limit."]) + zero


def _design(summary: Mapping[str, Any]) -> list[str]:
    return [
        *_listed("Amplitudes", [f"{name} = {value:.7g}" for name, value in summary["amplitudes"].items()]),
        *_listed(
            "The control's integral", [f"{value:.6g} on {name}" for name, value in summary["control_integrals"].items()]
        ),
        *_listed("Budgets used", [f"{name} {number_or_interval(used)}" for name, used in summary["budgets"].items()]),
        *limit_lines(summary),
    ]


def number_or_interval(interval: Mapping[str, float]) -> str:
    """Write an interval as one number if its ends agree to seven digits."""
    lower, upper = (f"{interval[end]:.7g}" for end in ("lower", "upper"))
    return lower if lower == upper else bracketed(interval)


def _terms(summary: Mapping[str, Any]) -> list[str]:
    lines = _listed("Parts of the cost", [f"{name} {value:.6g}" for name, value in summary["terms"].items()])
    for name, span in list(summary["state_ranges"].items())[:MOST_LISTED]:
        misfit, excess = summary["misfits"][name], summary["excesses"].get(name)
        line = f"Term {name}, in {norm_of(summary, name)}: "
        line += f"the true RMS misfit lies in {bracketed(misfit)}" if misfit else "its weight is zero"
        line += f"; the computed state there runs from {span['lower']:.6g} to {span['upper']:.6g}"
        if excess is not None:
            line += f", and passes its soft limit by up to {excess:.3g}" if excess else ", within its soft limit"
        lines.append(f"{line}.")
    return lines


def assumption_lines(assumptions: Iterable[str]) -> list[str]:
    return [f"The intervals assume that {sentence}." for sentence in assumptions]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {each}" if each.endswith(("?", ".")) else f"Warning: {each}." for each in warnings]

"""A run's outcome in plain words, for the terminal and the report."""

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import Any

from hpcocp.presentation.advice import advice
from hpcocp.storage.summary import assumptions_of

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
MOST_IN_PERCENT = 0.99  # a larger ratio would be rounded up to three digits
MOST_LISTED = 40  # names in one line of the verdict


def rounded(value: float, digits: int, up: bool) -> str:
    """`digits` significant digits, rounded in one direction."""
    number = Context(prec=digits, rounding=ROUND_CEILING if up else ROUND_FLOOR).create_decimal(Decimal(value))
    if not number or -4 <= number.adjusted() < digits:
        return f"{number:f}"
    return f"{number:e}".partition("e")[0] + f"e{number.adjusted():+03}"


def outwards(lower: float, upper: float) -> tuple[str, str]:
    """The ends, to two or three digits past where they part."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = min(3 + int(math.log10(size / width) + 0.5), 17) if width > 0 else 17
    return rounded(lower, max(digits, 3), False), rounded(upper, max(digits, 3), True)


def bracketed(interval: Mapping[str, float]) -> str:
    return "[{}, {}]".format(*outwards(interval["lower"], interval["upper"]))


def verdict(summary: Mapping[str, Any], with_design: bool = True) -> list[str]:
    cost = summary["optimal_cost"]
    if cost is None:
        return ["Stopped before any level ended, so there are no bounds yet.", *caveats(summary)]
    gap = cost["upper"] - cost["lower"]
    relative = f", which is {gap / cost['upper']:.1e} of it" if cost["upper"] else ""
    lines = [
        _ENDINGS[summary["ending"]],
        f"The optimal cost J* lies in {bracketed(cost)}; the gap is {gap:.1e}{relative}.",
    ]
    error = summary["control_error_squared"]
    if summary["command"] == "certify":
        lines.append(
            f"The given control costs {bracketed(summary['control_cost'])}, which exceeds J* by {bracketed(error)}."
        )
    else:
        lines.append(
            f"The computed control costs at most {rounded(error['upper'], 2, True)} more than the optimal one."
        )
    lines += _distances(summary)
    if with_design and summary.get("terms"):
        lines += _design(summary) + _terms(summary)
    else:
        lines += _tracking(summary)
    lines.append(
        f"The intervals include an allowance of {summary['quadrature_allowance']:.1e} for quadrature and rounding."
    )
    return [*lines, *advice(summary), *warning_lines(summary["warnings"]), *_standing(summary)]


def _standing(summary: Mapping[str, Any]) -> list[str]:
    lines, assumptions = [], assumptions_of(summary)
    if 0 < (count := summary.get("unproved_levels", 0)) < len(summary["levels"]):
        lines.append(
            f"The intervals are independent of the first {count} level(s) of the history, which come from a stored "
            "run and have no proof."
        )
    lines.append("The intervals are not proved." if assumptions else "The intervals are proved.")
    return lines + assumption_lines(assumptions)


def caveats(summary: Mapping[str, Any]) -> list[str]:
    """A line for each assumption and each warning of a run."""
    return assumption_lines(assumptions_of(summary)) + warning_lines(summary.get("warnings", []))


def norm_of(summary: Mapping[str, Any], term: str) -> str | None:
    """The norm in which a term tracks, in words. An older summary has that of its first term only."""
    first = next(iter(summary.get("terms") or [term]))
    norms = summary.get("norms") or {first: summary["tracking"]}
    return _NORMS.get(norms[term], norms[term]) if term in norms else None


def _tracking(summary: Mapping[str, Any]) -> list[str]:
    names = list(summary.get("norms") or summary.get("state_ranges") or ["cost"])
    norms = [(name, norm) for name in names[:MOST_LISTED] if (norm := norm_of(summary, name))]
    if len(names) == 1:
        return [f"The cost tracks in {norm}." for _, norm in norms]
    return [f"The cost tracks {', '.join(f'{name} in {norm}' for name, norm in norms)}."]


def _distances(summary: Mapping[str, Any]) -> list[str]:
    control, relative, state = (
        summary.get(key) for key in ("control_distance", "relative_control_distance", "state_distance")
    )
    apart = (
        state and f"{rounded(state['upper'], 2, True)} {_STATE_NORMS[summary.get('state_norm', summary['tracking'])]}"
    )
    if control is None:
        unknown = "Without α, quite different controls may be as good."
        return [f"{unknown} Its state differs from the optimal one by at most {apart}." if apart else unknown]
    share = f", which is {_multiple(relative['upper'])} its own size" if relative else ""
    line = f"It is within {rounded(control['upper'], 2, True)} of the optimal control in L²{share}"
    return [f"{line}, and its state within {apart}." if apart else f"{line}."]


def _multiple(ratio: float) -> str:
    return f"{rounded(100 * ratio, 2, True)}% of" if ratio < MOST_IN_PERCENT else f"{rounded(ratio, 2, True)} times"


def _listed(title: str, items: Sequence[str]) -> list[str]:
    more = [f"and {len(items) - MOST_LISTED} more in summary.json"] * (len(items) > MOST_LISTED)
    return [f"{title}: {', '.join([*items[:MOST_LISTED], *more])}."] if items else []


def limit_lines(summary: Mapping[str, Any]) -> list[str]:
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
    lower, upper = (f"{interval[end]:.7g}" for end in ("lower", "upper"))
    return lower if lower == upper else bracketed(interval)


def _terms(summary: Mapping[str, Any]) -> list[str]:
    lines = _listed("Parts of the cost", [f"{name} {value:.6g}" for name, value in summary["terms"].items()])
    for name, span in list(summary["state_ranges"].items())[:MOST_LISTED]:
        misfit, excess = summary["misfits"][name], summary["excesses"].get(name)
        line = f"Term {name}, in {norm}: " if (norm := norm_of(summary, name)) else f"Term {name}: "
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

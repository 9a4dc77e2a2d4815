"""A run's outcome in plain words, for the terminal and the report."""

from collections.abc import Iterable, Mapping
from typing import Any

from hpcocp.presentation.advice import advice
from hpcocp.presentation.amplitudes import amplitude_lines, other_integrals
from hpcocp.presentation.digits import (
    DIGITS_OF_A_LONE_END,
    at_most,
    bracketed,
    bracketed_briefly,
    number_or_interval,
    relative_width,
    rounded,
    width,
    with_unit,
)
from hpcocp.presentation.outputs import output_lines
from hpcocp.presentation.phrases import MOST_LISTED, label, listed
from hpcocp.presentation.standing import ending_lines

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


def verdict(summary: Mapping[str, Any]) -> list[str]:
    """Return the lines that close a run."""
    if summary["optimal_cost"] is None:
        return ["Stopped before any level ended, so there are no bounds yet.", *caveats(summary)]
    lines = [title] if (title := label(summary, "title")) else []
    lines += ending_lines(summary)
    if summary["evaluated"]:
        return lines + output_lines(summary) + closing_lines(summary)
    lines += cost_lines(summary) + control_lines(summary)
    if summary["terms"]:
        lines += _design(summary) + output_lines(summary) + _terms(summary)
    else:  # the first release stored no design
        lines += tracking_lines(summary)
    return lines + allowance_lines(summary) + closing_lines(summary)


def cost_lines(summary: Mapping[str, Any]) -> list[str]:
    """Give the interval for J*, unless the run has no cost or no admissible control."""
    cost = summary["optimal_cost"]
    if summary["evaluated"] or summary["ending"] == "out_of_reach":
        return []
    if cost["upper"] is None:
        least = rounded(cost["lower"], DIGITS_OF_A_LONE_END, up=False)
        return [f"The optimal cost J* is at least {least}. An upper bound needs a control proved to keep the limits."]
    relative = f", which is {relative_width(cost):.1e} of it" if cost["lower"] or cost["upper"] else ""
    return [f"The optimal cost J* lies in {bracketed(cost)}; the gap is {width(cost):.1e}{relative}."]


def control_lines(summary: Mapping[str, Any]) -> list[str]:
    """Say how far the control is from the optimal one. Of one that may not be admissible, only its cost is known."""
    error, cost = summary["control_error_squared"], bracketed_briefly(summary["control_cost"])
    is_given = summary["command"] == "certify"
    if error is None:
        return [f"The {'given' if is_given else 'computed'} control costs {cost}."]
    if is_given:
        return [f"The given control costs {cost}, which exceeds J* by {bracketed(error)}.", *_distances(summary)]
    return [
        f"The computed control costs at most {at_most(error['upper'])} more than the optimal one.",
        *_distances(summary),
    ]


def allowance_lines(summary: Mapping[str, Any]) -> list[str]:
    return [f"The intervals include an allowance of {summary['quadrature_allowance']:.1e} for quadrature and rounding."]


def closing_lines(summary: Mapping[str, Any]) -> list[str]:
    """Say what would help, give the warnings, and say whether the intervals are proved."""
    return [*advice(summary), *warning_lines(summary["warnings"]), *_proof_lines(summary)]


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


def misfit_unit(summary: Mapping[str, Any], term: str) -> str:
    return label(summary, "state") if summary["norms"].get(term) == "l2" else ""


def tracking_lines(summary: Mapping[str, Any]) -> list[str]:
    names = list(summary["norms"])[:MOST_LISTED]
    if len(names) == 1:
        return [f"The cost tracks in {norm_of(summary, names[0])}."]
    return [f"The cost tracks {', '.join(f'{name} in {norm_of(summary, name)}' for name in names)}."] if names else []


def _distances(summary: Mapping[str, Any]) -> list[str]:
    state = summary["state_distance"]
    apart = state and f"{at_most(state['upper'])} {_STATE_NORMS[summary['state_norm']]}"
    if summary["control_distance"] is None:
        # The intervals of the optimal amplitudes say how different.
        sentences = [] if summary["optimal_amplitudes"] else ["Without α, quite different controls may be as good."]
        if apart:
            sentences.append(f"Its state differs from the optimal one by at most {apart}.")
        return [" ".join(sentences)] if sentences else []
    line = f"It is within {at_most(summary['control_distance']['upper'])} of the optimal control in L²"
    if relative := summary["relative_control_distance"]:
        line += f", which is {_multiple(relative['upper'])} its own size"
    return [f"{line}, and its state within {apart}." if apart else f"{line}."]


def _multiple(ratio: float) -> str:
    return f"{at_most(100 * ratio)}% of" if ratio < MOST_IN_PERCENT else f"{at_most(ratio)} times"


def limit_lines(summary: Mapping[str, Any]) -> list[str]:
    """Say which limits the control reaches, and on what share of its set."""
    shares = {f"control.{end}": f" on {100 * share:.3g}% of its set" for end, share in summary["active_shares"].items()}
    reached = [key + shares.get(key, "") for key in summary["active_limits"]]
    zero = [f"The control is zero{shares['control.zero']}."] if "control.zero" in shares else []
    none = ["The control reaches no limit."] if summary["feasible"] else []
    return (listed("Limits reached", reached) or none) + zero


def _design(summary: Mapping[str, Any]) -> list[str]:
    integrals = [f"{value:.6g} on {name}" for name, value in other_integrals(summary).items()]
    return [
        *amplitude_lines(summary),
        *listed("The control's integral", integrals),
        *listed("Budgets used", [f"{name} {number_or_interval(used)}" for name, used in summary["budgets"].items()]),
        *limit_lines(summary),
    ]


def cost_part_lines(summary: Mapping[str, Any]) -> list[str]:
    return listed("Parts of the cost", [f"{name} {value:.6g}" for name, value in summary["terms"].items()])


def _terms(summary: Mapping[str, Any]) -> list[str]:
    lines = cost_part_lines(summary)
    for name, span in list(summary["state_ranges"].items())[:MOST_LISTED]:
        misfit, excess = summary["misfits"][name], summary["excesses"].get(name)
        line = f"Term {name}, in {norm_of(summary, name)}: "
        if misfit:
            line += with_unit(f"the true RMS misfit lies in {bracketed(misfit)}", misfit_unit(summary, name))
        else:
            line += "its weight is zero"
        line += f"; the computed state there runs from {span['lower']:.6g} to "
        line += with_unit(f"{span['upper']:.6g}", label(summary, "state"))
        if excess is not None:
            line += f", and passes its soft limit by up to {excess:.3g}" if excess else ", within its soft limit"
        lines.append(f"{line}.")
    return lines


def assumption_lines(assumptions: Iterable[str]) -> list[str]:
    return [f"The intervals assume that {sentence}." for sentence in assumptions]


def warning_lines(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {each}" if each.endswith(("?", ".")) else f"Warning: {each}." for each in warnings]

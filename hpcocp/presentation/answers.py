"""The sections that lead the report: limits, tolerances, the design, the outputs and the heat balance."""

import math
from collections.abc import Sequence

from hpcocp.presentation.amplitudes import (
    DEVIATIONS,
    ROUNDING,
    amplitudes_of,
    ends_reached,
    needs_all_digits,
    other_integrals,
    total,
)
from hpcocp.presentation.digits import as_given, bracketed, number_or_interval, place_of, to_place, with_unit
from hpcocp.presentation.markup import Mark, Picture, Row, figures, folded_if_long, note, paragraphs, section, table
from hpcocp.presentation.outputs import Limit, ShownOutput, outputs_of, rms_lines, targeted_by_unit
from hpcocp.presentation.phrases import in_unit, label
from hpcocp.presentation.standing import tolerances_of
from hpcocp.presentation.wording import limit_lines, misfit_unit, norm_of
from hpcocp.storage.summary import Summary

DIGITS_OF_A_BALANCE = 4  # of its largest entry
MOST_RESPONDING, MOST_RESPONDED_TO = 12, 8  # outputs and amplitudes, up to which the report has their responses
_MET, _NOT_MET = Mark("met", "good"), Mark("not met", "bad")
_MARKS = {"kept": _MET, "broken": _NOT_MET, "undecided": Mark("not proved", "open")}
_COSTS = {"optimal_cost": "the optimal cost", "control_cost": "the given control's cost"}


def demands(summary: Summary) -> str:
    """Return each hard limit, budget and tolerance, as met or not."""
    limits, tolerances = [*_limit_rows(summary), *_budget_rows(summary)], _tolerance_rows(summary)
    return section(
        " and ".join(name for name, rows in (("limits", limits), ("tolerances", tolerances)) if rows).capitalize(),
        _marked_table("limits", ("limit on", "", "must be", "lies in", ""), limits, words=(0, 1, 4)),
        _marked_table("tolerances", ("tolerance for", "", "allowed width", "width"), tolerances, words=(0, 1)),
    )


def _marked_table(things: str, header: Sequence[str], rows: Sequence[Row], words: Sequence[int]) -> str:
    missed = sum(row[1] != _MET for row in rows)
    count = f"{missed} of {len(rows)} {things} are not met" if missed else f"All {len(rows)} {things} are met"
    return folded_if_long(count, table(header, rows, words), len(rows))


def _limit_rows(summary: Summary) -> list[Row]:
    def remark(limit: Limit) -> str:
        if limit.key in summary["out_of_reach"]:
            return "out of reach together" if len(summary["out_of_reach"]) > 1 else "out of reach"
        return "binds" if limit.binds and limit.standing == "kept" else ""

    return [
        (output.name, _MARKS[limit.standing], with_unit(limit.demand, output.unit), output.enclosure, remark(limit))
        for output in outputs_of(summary)
        for limit in output.limits
    ]


def _budget_rows(summary: Summary) -> list[Row]:
    """Return a row for each budget. Every certified control keeps them."""
    rows: list[Row] = []
    for name, used in (summary["budgets"] or {}).items():
        stated = summary["case"]["control"]["budgets"][name]
        sides = {"at least": stated.get("lower"), "at most": stated.get("upper")}
        demand = ", ".join(f"{side} {value}" for side, value in sides.items() if value is not None)
        remark = "binds" if ends_reached(summary, f"control.budgets.{name}") else ""
        rows.append((f"the budget {name}", _MET, demand, number_or_interval(used), remark))
    return rows


def _tolerance_rows(summary: Summary) -> list[Row]:
    units = {output.name: output.unit for output in outputs_of(summary)}
    rows: list[Row] = []
    for each in tolerances_of(summary):
        sizes = [with_unit(f"{size:.3g}", units.get(each.output or "", "")) for size in (each.allowed, each.width)]
        rows.append((each.output or _COSTS[each.key], _MET if each.is_met else Mark("not met", "open"), *sizes))
    return rows


def design(summary: Summary) -> str:
    """Return the control, and how near it brings each term to its target."""
    if summary["evaluated"] or not summary["terms"]:
        return ""
    integrals = [(name, f"{value:.6g}") for name, value in other_integrals(summary).items()]
    return section(
        "The given control" if summary["command"] == "certify" else "The computed control",
        _amplitudes(summary) if summary["amplitudes"] else paragraphs(limit_lines(summary)),
        table(("set", "integral of the control"), integrals),
        _terms(summary),
    )


def _amplitudes(summary: Summary) -> str:
    amplitudes, unit = amplitudes_of(summary), label(summary, "amplitudes")
    has_optimum, with_all_digits = summary["optimal_cost"]["upper"] is not None, needs_all_digits(summary)
    rows = [
        {
            "amplitude": each.name,
            in_unit("value", unit): each.text,
            "from noise": each.deviation_text,
            "the optimal one lies in": bracketed(each.optimal) if each.optimal and has_optimum else "",
            "at its bound": ", ".join(ends_reached(summary, f"control.amplitudes.{each.name}")),
            "as certified": as_given(each.value) if with_all_digits else "",
        }
        for each in amplitudes
    ]
    remarks = [DEVIATIONS] if any(each.deviation for each in amplitudes) else []
    if with_all_digits:
        remarks.append(f"{ROUNDING} The last column has all digits.")
    return table(list(rows[0]), [list(row.values()) for row in rows], foot=total(summary)) + note(remarks)


def _terms(summary: Summary) -> str:
    rows = []
    for name, span in summary["state_ranges"].items():
        misfit, unit = summary["misfits"][name], label(summary, "state")
        shown = with_unit(bracketed(misfit), misfit_unit(summary, name)) if misfit else "no weight"
        state = with_unit(f"{span['lower']:.6g} to {span['upper']:.6g}", unit)
        excess = summary["excesses"].get(name)
        past = "" if excess is None else with_unit(f"{excess:.3g}", unit)
        rows.append((name, norm_of(summary, name), shown, state, past))
    return table(("term", "tracks in", "true RMS misfit", "computed state", "past its soft limit by"), rows, (0, 1))


def outputs(summary: Summary, pictures: Sequence[Picture]) -> str:
    """Return the outputs with their residuals, unless the table of limits has said all about them."""
    found = outputs_of(summary)
    if all(output.limits and output.target is None for output in found):
        return ""
    plain = [(each.name, each.place, each.enclosure) for each in found if each.target is None]
    targeted = [
        (each.name, each.place, each.enclosure, as_given(each.target), each.residual_text, _noise(each))
        for each in found
        if each.target is not None
    ]
    header = ("output", "is the", "lies in")
    fits = table((*header, "target", "computed, less target", "noise"), targeted, words=(0, 1))
    return section(
        "Outputs",
        folded_if_long(f"{len(plain)} outputs", table(header, plain, words=(0, 1)), len(plain)),
        folded_if_long(f"{len(targeted)} outputs with a target", fits, len(targeted)),
        paragraphs(line for group in targeted_by_unit(found) for line in rms_lines(group)),
        figures(pictures),
    )


def _noise(output: ShownOutput) -> str:
    return as_given(output.noise) if output.noise else ""


def heat_balance(summary: Summary) -> str:
    """Return where the heat comes from and where it goes, as computed."""
    if not (balance := summary["heat_balance"]):
        return ""
    inside = {"the control": balance["control"], "the source": balance["source"], "the reaction": -balance["reaction"]}
    gains = [(name, gain) for name, gain in inside.items() if gain]
    gains += [(f"through {name}", -flow) for name, flow in balance["walls"].items()]
    heat_in, heat_out = (math.fsum(max(sign * gain, 0) for _, gain in gains) for sign in (1, -1))
    if not (whole := max(heat_in, heat_out)):
        return ""
    place, unit = place_of(whole, DIGITS_OF_A_BALANCE), label(summary, "flow")
    rows = []
    for name, gain in sorted(gains, key=lambda entry: (entry[1] <= 0, -abs(entry[1]))):
        size, share = to_place(abs(gain), place), f"{abs(gain) / whole:.1%}"
        rows.append((name, size, "", share) if gain > 0 else (name, "", size, share))
    sums = ("total", to_place(heat_in, place), to_place(heat_out, place), "")
    remark = "These are computed values, not bounds. Any difference of the totals is the discretisation's error."
    header = ("", in_unit("enters", unit), in_unit("leaves", unit), "share")
    return section("Heat balance", table(header, rows, foot=sums), note([remark]))


def responses(summary: Summary) -> str:
    """Return what each amplitude does to each output, if that is a small table."""
    matrix, names = summary["responses"] or {}, list(summary["amplitudes"] or {})
    if not (matrix and names):
        return ""
    remark = "The computed change of each output for one more unit of each amplitude"
    if len(matrix) > MOST_RESPONDING or len(names) > MOST_RESPONDED_TO:
        return section("Responses", note([f"{remark} is in responses.csv, in the run's folder."]))
    rows = [(output, *(f"{row[name]:.4g}" for name in names)) for output, row in matrix.items()]
    return section("Responses", table(("output", *names), rows), note([f"{remark}."]))

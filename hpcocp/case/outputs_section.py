"""The `[outputs]` section of a case. All collective."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcocp.bounds.amplitudes.profile_integrals import integral_to_divide_by
from hpcocp.bounds.outputs.flows import facets_within
from hpcocp.case.budgets import NARROWEST, usable_size
from hpcocp.case.cost_section import Context, read_observed
from hpcocp.case.document import OUTPUT_KEYS, READINGS_KEYS, as_list
from hpcocp.case.reader import Entry, flag
from hpcocp.case.sensors import read_sensor, read_table_of_sensors
from hpcocp.case.sets import DOMAIN
from hpcocp.discretisation.geometry import Geometry, Measure
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.errors import InputError
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.data import Subset, on_mesh
from hpcocp.problem.outputs import Flow, Mean, Output, Sensor
from hpcocp.quadrature.simplices import Simplices

MOST_OUTPUTS = 2000
LEAST_NOISE = 1e-50  # and its inverse is the most, so that the weight is in range
# The key that makes each kind of output but a mean, with the keys that go with that kind alone.
_KINDS = {
    "flow": ("flow",),
    "at": ("at", "radius"),
    "file": ("radius", *READINGS_KEYS),
    "on": ("on", "profile", "integral"),
}
_EXAMPLE = 'die = { on = "chip", upper = 150 }'


def read_outputs(context: Context, folder: Path, scale: float) -> tuple[Output, ...] | None:
    """Return the outputs, or None if one has a mistake. Paths start at `folder`, and `scale` is the mesh's."""
    reader = context.reader
    entries = reader.entries("outputs", OUTPUT_KEYS, MOST_OUTPUTS, _EXAMPLE)
    groups = [_read_entry(context, name, entry, folder, scale) for name, entry in (entries or {}).items()]
    if entries is None or not all(groups):
        return None
    outputs = tuple(output for group in groups for output in group or ())
    name, count = max(Counter(output.name for output in outputs).items(), key=lambda each: each[1], default=("", 0))
    if count > 1:
        reader.note(f"outputs.{name}", "this name is taken, by a row of a table of readings")
    elif len(outputs) > MOST_OUTPUTS:
        reader.note(
            "outputs", f"at most {MOST_OUTPUTS} are allowed, with the rows of their tables; [data] takes a scan"
        )
    else:
        return outputs
    return None


def _read_entry(context: Context, name: str, entry: Entry, folder: Path, scale: float) -> list[Output] | None:
    kind = next((key for key in _KINDS if key in entry.values), "on")
    foreign = [key for keys in _KINDS.values() for key in keys if key in entry.values and key not in _KINDS[kind]]
    if foreign:
        homes = " or ".join(f"`{key}`" for key, keys in _KINDS.items() if foreign[0] in keys)
        is_a_clash = kind in entry.values
        entry.note(
            foreign[0], f"this does not go with `{kind}`; give two outputs" if is_a_clash else f"this goes with {homes}"
        )
        return None
    role = _read_role(entry, has_a_table=kind == "file")
    if kind == "file":
        rows = read_table_of_sensors(entry, context.geometry, name, folder, scale) or []
        return [_of_a_row(role, f"{name}.{row}", *each) for row, each in enumerate(rows, 1)] if role else None
    quantity: Mean | Sensor | Flow | None
    if kind == "at":
        quantity = read_sensor(entry, context.geometry, scale)
    else:
        quantity = _read_flow(context, entry) if kind == "flow" else _read_mean(context, entry)
    sets = () if kind == "at" else tuple(map(str, as_list(entry.values.get(kind, DOMAIN))))
    return [Output(name, quantity, sets, **role)] if quantity and role else None


def _of_a_row(role: dict[str, Any], name: str, sensor: Sensor, reading: float) -> Output:
    output = Output(name, sensor, **role)
    return replace(output, weight=0.0, noise=None) if math.isnan(reading) else replace(output, target=reading)


def _read_role(entry: Entry, has_a_table: bool) -> dict[str, Any] | None:
    """Read an output's limits, cost and tolerance, by the names of the fields of `Output`."""
    reader, mistakes = entry.reader, len(entry.reader.mistakes)

    def read_noise(value: Any) -> float:
        if not LEAST_NOISE <= (noise := reader.positive(value)) <= 1 / LEAST_NOISE:
            raise InputError(f"must lie between {LEAST_NOISE:g} and {1 / LEAST_NOISE:g}")
        return noise

    role: dict[str, Any] = {
        "lower": entry.get("lower", reader.limit(-1), -math.inf),
        "upper": entry.get("upper", reader.limit(1), math.inf),
        "target": entry.get("target", reader.moderate),
        "weight": entry.get("weight", lambda value: reader.non_negative(value) and reader.positive(value)),
        "price": entry.get("price", reader.moderate, 0),
        "noise": entry.get("noise", read_noise),
        "tolerance": entry.get("tolerance", reader.positive),
    }
    has_target = has_a_table or "target" in entry.values
    if has_a_table and "target" in entry.values:
        entry.note("target", "the table gives the targets; `field` names their column")
    for key in ("weight", "noise"):
        if key in entry.values and not has_target:
            entry.note(key, "this goes with a `target`" + ("; `profile` weighs a mean" if key == "weight" else ""))
    if len(reader.mistakes) > mistakes or any(role[key] is None for key in role if key in entry.values):
        return None
    lower, upper = role["lower"], role["upper"]
    if lower > upper:
        entry.note("lower", f"it exceeds `upper` by {lower - upper:.3g}, so no state keeps both")
        return None
    if math.isfinite(upper - lower) and upper - lower <= NARROWEST * min(abs(lower), abs(upper)):
        entry.note("lower", "it must lie below `upper`, as no output can be shown to be exact; or give a `target`")
        return None
    if role["weight"] is None:
        role["weight"] = (role["noise"] or 1.0) ** -2 if has_target else 0.0
    return role


def _read_mean(context: Context, entry: Entry) -> Mean | None:
    reader, geometry = context.reader, context.geometry
    subset = entry.get("on", lambda value: read_observed(context.sets, value, "mean"), DOMAIN)
    profile, is_integral = entry.get("profile", reader.expression, 1), entry.get("integral", flag, False)
    if not (subset and profile and geometry) or is_integral is None:
        return None
    key, mesh = f"{entry.key}.profile", geometry.mesh
    simplices, function = Simplices.of(mesh, geometry.watch, subset.mask(mesh)), on_mesh(profile, mesh)

    def checked() -> Mean:
        if not usable_size([(simplices, function)], "the output's limits and target"):
            raise InputError("it is zero on its set")
        if not is_integral and not integral_to_divide_by(function, [simplices]):
            raise InputError("its integral cannot be told from zero, so there is no mean; `integral = true` needs none")
        return Mean(subset, profile, is_integral)

    return reader.attempt(key, checked) if reader.is_integrable(key, simplices, function) else None


def _read_flow(context: Context, entry: Entry) -> Flow | None:
    walls = entry.get("flow", lambda value: context.sets.subset(value, True))
    if not (walls and context.geometry and context.state):
        return None
    others = Subset(context.state.dirichlet_boundary.labels - walls.labels, True)
    if place := _where_they_touch(context.geometry, walls, others):
        entry.note(
            "flow",
            f"near {place} this Dirichlet wall touches another one. The flow's density may be unbounded there, so "
            "only the flow through all Dirichlet walls that touch can be proved; list them all",
        )
        return None
    return Flow(walls)


def _where_they_touch(geometry: Geometry, first: Subset, second: Subset) -> str | None:
    """Describe a place where the parts of Γ_D in two sets share a vertex, if there is one."""
    facets = [facets_within(geometry, Measure.DIRICHLET, each) for each in (first, second)]
    if not all(each.global_count for each in facets):
        return None
    shared = np.prod(list(map(Lagrange(geometry, 1).cutoff, facets)), axis=0).any(axis=1)
    return geometry.cells.place_of_largest(shared) if anywhere(geometry.mesh.comm, shared) else None

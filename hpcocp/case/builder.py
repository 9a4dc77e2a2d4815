"""From the values of a case to a checked Problem. All collective."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from hpcocp.case.mesh_section import coarser_shapes, read_mesh_file, read_shape, read_shape_name, require_room
from hpcocp.case.sets import Sets
from hpcocp.case.validation import validated
from hpcocp.case.values import Reader, Reported, choice, flag, read_settings
from hpcocp.errors import InputError
from hpcocp.fields.expression import ZERO, Expr, constant
from hpcocp.mesh.imported import RawMesh, import_mesh
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.shapes import DIMENSIONS, Shape
from hpcocp.parallel.collective import Comm, collectively, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import (
    Control,
    EnergyTracking,
    FluxTracking,
    L2Tracking,
    Piecewise,
    Problem,
    StateEquation,
    Subset,
    Tracking,
)
from hpcocp.quadrature.simplices import Simplices

MOST_COARSE_CELLS = 60_000


def build(comm: Comm, document: Mapping[str, Any], name: str, folder: Path, given: RawMesh | None = None) -> Problem:
    """`folder` is where relative paths start. A `given` mesh takes the place of the `[mesh]` section."""
    reader, watch = Reader(document, name), Watch(comm)
    with watch.phase("mesh"):
        if given is not None and set(reader.section("mesh")) - {"slits"}:
            reader.note("mesh", "when you pass a mesh, this section may hold only `slits`")
        slits = bool(reader.get("mesh.slits", flag))
        shape_name = None if given else read_shape_name(reader)
        raw = given or (read_mesh_file(reader, folder, comm) if "file" in reader.section("mesh") else None)
        reader.define(raw.dimension if raw else DIMENSIONS.get(shape_name or "", 3))
        settings = read_settings(reader)
        shape = read_shape(reader, shape_name, settings.degree, comm) if shape_name else None
        mesh = shape.mesh(comm) if shape else None
        if raw is not None:
            mesh = reader.attempt(
                "mesh.file" if given is None else "mesh", lambda: _imported(comm, raw, settings.degree, slits, watch)
            )

    with watch.phase("checks"):
        sets = Sets(reader, mesh)
        sets.define()
        state, control, tracking = _read_state(reader, sets), _read_control(reader, sets), _read_tracking(reader, sets)
        tracking = validated(reader, sets.mesh, state, control, tracking, settings, connected=shape is not None)
        reader.finish()
        assert sets.mesh and state and control and tracking
        problem = Problem(sets.mesh, state, control, tracking, settings, document, reader.definitions)
        coarse = _coarse_domain(problem, shape) if shape else None
    return replace(problem, coarse=coarse, warnings=(*watch.warnings, *sets.warnings), seconds=watch.phases())


def _imported(comm: Comm, raw: RawMesh, degree: int, slits: bool, watch: Watch) -> Mesh:
    require_room(comm, comm.allreduce(sum(len(block.corners) for block in raw.cells)), raw.dimension, degree)
    return import_mesh(raw, watch, slits)


def _read_state(reader: Reader, sets: Sets, with_data: bool = True) -> StateEquation | None:
    def table(key: str, read: Callable[[Any], Any], default: Any, fallback: Any) -> Any:
        return reader.get(key, lambda value: sets.by_label(key, value, read, False, fallback), default)

    def on_boundary(key: str, default: Any) -> tuple[dict[int, Expr], Expr | None] | None:
        return reader.get(key, lambda value: sets.table(key, value, reader.expression, True), default)

    conductivity = table("state.conductivity", reader.conductivity, 1, None)
    source = table("state.source", reader.expression, 0, ZERO) if with_data else [ZERO]
    dirichlet, neumann = on_boundary("state.dirichlet", {"all": 0}), on_boundary("state.neumann", {})
    if sets.mesh is None or conductivity is None or source is None or dirichlet is None or neumann is None:
        return None
    labels = range(sets.mesh.boundaries.count)
    held, rest = dirichlet
    if rest is not None:
        held = {label: held.get(label, rest) for label in labels if label in held or label not in neumann[0]}
    if not held:
        reader.note("state.dirichlet", "some part of the boundary must have Dirichlet data")
    elif set(held) & set(neumann[0]) or (neumann[1] is not None and len(held) == len(labels)):
        hint = "" if "dirichlet" in reader.section("state") else "; by default it covers the whole boundary"
        reader.note("state.neumann", f"it names facets that state.dirichlet holds too{hint}")
    else:
        free = {label: neumann[0].get(label, neumann[1] or ZERO) for label in labels if label not in held}
        return StateEquation(
            np.array(conductivity),
            Piecewise(tuple(source)),
            Subset(frozenset(held), True),
            *(Piecewise(tuple(d.get(i, next(iter(d.values()), ZERO)) for i in labels), True) for d in (held, free)),
        )
    return None


def _read_support(sets: Sets, value: Any) -> Subset:
    names = value if isinstance(value, list) else [value]
    regions, boundaries = (all(sets.knows(name, on_facets) for name in names) for on_facets in (False, True))
    if regions and boundaries and names and names != ["domain"]:
        raise InputError(
            f"{value!r} is both a region and a boundary part; give one of them a new name in [regions] or [boundaries]"
        )
    return sets.subset(value, not regions and bool(names) and sets.knows(names[0], True))


def _read_control(reader: Reader, sets: Sets) -> Control | None:
    support = reader.get("control.on", lambda value: _read_support(sets, value), "domain")

    def piecewise(key: str, read: Callable[[Any], Expr], fallback: Expr | None) -> Piecewise | None:
        def read_table(value: Any) -> Piecewise:
            if support is None:
                for item in value.values() if isinstance(value, dict) else [value]:
                    read(item)
                raise Reported
            # A boundary control's data may go by boundary part, or by the region behind it.
            by_region = isinstance(value, dict) and not all(
                name == "default" or sets.knows(name, True) for name in value
            )
            on_facets = support.on_facets and not by_region
            needed = support.labels if on_facets == support.on_facets else None
            return Piecewise(tuple(sets.by_label(key, value, read, on_facets, fallback, needed)), on_facets)

        return reader.get(key, read_table, None if fallback is None else {}, required=True)

    def bound(sign: float) -> Callable[[Any], Expr]:
        return lambda value: constant(value) if value == sign * math.inf else reader.expression(value)

    lower = piecewise("control.lower", bound(-1), constant(-math.inf))
    upper = piecewise("control.upper", bound(1), constant(math.inf))
    alpha = piecewise("cost.alpha", lambda value: constant(reader.positive(value)), None)
    radius, target = (
        reader.get("control.radius", reader.positive),
        reader.get("cost.control_target", reader.expression, 0),
    )
    return (
        Control(support, lower, upper, radius, alpha, target)
        if support and lower and upper and alpha and target
        else None
    )


def _read_tracking(reader: Reader, sets: Sets) -> Tracking | None:
    kind = reader.get("cost.tracking", choice("energy", "flux", "l2"), "energy")
    if kind in ("energy", "flux") and reader.section("cost").get("on", "domain") not in ("domain", ["domain"]):
        reader.note("cost.on", 'only tracking = "l2" can observe a part of the domain')
    if kind == "flux" or (kind is None and isinstance(reader.section("cost").get("target"), list)):
        components = reader.get("cost.target", reader.per_axis(reader.expression, broadcast=False), required=True)
        return FluxTracking(tuple(components)) if components and kind else None
    target = reader.get("cost.target", reader.expression, required=True)
    if kind == "l2":
        observed = reader.get("cost.on", lambda value: sets.subset(value, False), "domain")
        return L2Tracking(target, observed) if target and observed else None
    return EnergyTracking(target) if target and kind else None


def _coarse_domain(problem: Problem, shape: Shape) -> tuple[Mesh, StateEquation] | None:
    """On rank 0, the first coarse mesh of the shape that resolves A and Γ_D as the problem's own does."""
    wanted, found = _material_measures(problem.mesh, problem.state), None
    with collectively(problem.comm):
        for coarse in coarser_shapes(shape, MOST_COARSE_CELLS) if problem.comm.rank == 0 else ():
            reader = Reader(problem.case, "")
            reader.define(problem.mesh.dimension)
            sets = Sets(reader, coarse.mesh(MPI.COMM_SELF))
            sets.define()  # a set that this mesh cuts matters only if the next line needs it
            state = _read_state(reader, sets, with_data=False)
            if sets.mesh and state:
                measures = _material_measures(sets.mesh, state)
                if measures.keys() == wanted.keys() and all(
                    math.isclose(measures[k], wanted[k], rel_tol=1e-11) for k in wanted
                ):
                    found = sets.mesh, state
                    break
    return found


def _material_measures(mesh: Mesh, state: StateEquation) -> dict[bytes, float]:
    """The measure of Γ_D and, unless A is uniform, of each material."""
    watch = Watch(mesh.comm)
    measures = {b"held": total(mesh.comm, Simplices.of(mesh, watch, state.held.mask(mesh)).measures)}
    if np.any(state.conductivity != state.conductivity[0]):
        by_label = np.bincount(mesh.regions.labels, Simplices.of(mesh, watch).measures, mesh.regions.count)
        for matrix, measure in zip(state.conductivity, by_label, strict=True):
            measures[matrix.tobytes()] = measures.get(matrix.tobytes(), 0.0) + total(mesh.comm, measure)
    return measures

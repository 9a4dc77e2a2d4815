"""The `[state]` section of a case. All collective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hpcocp.bounds.lifting import meet_dirichlet_data
from hpcocp.case.sets import Sets
from hpcocp.case.values import Reader
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.fields.expression import ZERO, Expr
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.parallel.collective import anywhere
from hpcocp.problem.data import Piecewise, Subset
from hpcocp.problem.diffusion import Diffusion
from hpcocp.problem.state import StateEquation


def read_state(reader: Reader, sets: Sets) -> StateEquation | None:
    def table(key: str, read: Callable[[Any], Any], default: Any, fallback: Any) -> Any:
        return reader.get(key, lambda value: sets.by_label(key, value, read, False, fallback), default)

    def on_boundary(key: str, default: Any) -> tuple[dict[int, Expr], Expr | None] | None:
        return reader.get(key, lambda value: sets.table(key, value, reader.expression, True), default)

    conductivity = table("state.conductivity", reader.conductivity, 1, None)
    source = table("state.source", reader.expression, 0, ZERO)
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
        y_d, g = (Piecewise(tuple(d.get(i, next(iter(d.values()), ZERO)) for i in labels), True) for d in (held, free))
        operator = Diffusion(np.array(conductivity))
        return StateEquation(operator, Piecewise(tuple(source)), Subset(frozenset(held), True), y_d, g)
    return None


def checked_state(
    reader: Reader, geometry: Geometry, state: StateEquation, degree: int, connected: bool
) -> StateEquation | None:
    """With what was learnt of the Dirichlet data; None if those cannot be used."""
    mesh = geometry.mesh
    reader.is_integrable("state.source", geometry.cells, state.source.on(mesh))
    reader.is_integrable("state.neumann", geometry.neumann, state.neumann.on(mesh))
    if not connected and anywhere(mesh.comm, floating := unreached_cells(mesh, state.held.mask(mesh))):
        place = geometry.cells.place_of_largest(floating)
        reader.note("state.dirichlet", f"the piece of the domain around {place} has no Dirichlet boundary")
    if not reader.is_integrable("state.dirichlet", geometry.dirichlet, state.dirichlet.on(mesh)):
        return None
    first, *others = state.dirichlet_parts()
    if first.is_constant and not others:
        return state
    met = reader.attempt("state.dirichlet", lambda: meet_dirichlet_data(state, Lagrange(geometry, degree)))
    return None if met is None else replace(state, extensions=met.extensions)

"""When the duality constants are computed, and on which mesh. All collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcocp.arrays import Floats
from hpcocp.bounds.eigenvalues.coarse_mesh import coarser_mesh
from hpcocp.bounds.eigenvalues.enclosure import AFFORDABLE, CHEAP
from hpcocp.bounds.l2_error.duality_constant import Duality, duality_constant, local_terms
from hpcocp.bounds.l2_error.weighted_norm import Gauge
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem

# They are renewed once the largest local term has fallen to this share, or the cells have grown by this factor.
SMALLER, GROWTH = 0.65, {2: 4, 3: 16}
SERIAL, FINE_ENOUGH = (
    {2: 40_000, 3: 12_000},
    0.1,
)  # cells of a shape's coarser mesh: at most, and the least share of that
ROOM = 2  # cells at S are refined for their sake only if so many times the cells would still allow a renewal
REFINED_SHARE = 0.5  # of the largest local term: the cells above it must all be refined before the constant falls much
FEW = {2: 1 / 8, 3: 1 / 50}  # of all cells: halving so many adds about half as many again, which repays it


Lack = Literal["size", "unconfirmed"]  # why there are no constants: the first mesh is too large, or their proof failed


@dataclass(frozen=True)
class Sought:
    """The best constants of one gauge so far, and the mesh on which they were last sought."""

    found: Duality | None
    cells: int
    local: float  # the largest local term there
    lack: Lack | None = None

    @classmethod
    def of_document(cls, stored: Mapping[str, Any]) -> "Sought":
        return cls(**{**stored, "found": stored["found"] and Duality(**stored["found"])})


class Dualities:
    """Those of one level, by the gauges' names. Each is computed or renewed when it is first asked for."""

    def __init__(self, problem: Problem, form: Form, inherited: Mapping[str, Sought]) -> None:
        """`inherited` must be of meshes that the form's mesh refines."""
        self._problem, self._form, self.known = problem, form, dict(inherited)
        # Beside a level of linear elements, or one in 2D, a large factorisation would take most of the time.
        dimension = form.geometry.dimension
        self._renewable = (AFFORDABLE if problem.settings.degree > 1 and dimension == 3 else CHEAP)[dimension]
        self._asked: list[str] = []
        self.shares: dict[str, Floats] = {}  # [cell]: of C_H², if refining can still lower it

    def of(self, gauge: Gauge, small_enough: float = 0.0) -> Duality | None:
        """A C_H² that is `small_enough` is not renewed."""
        if (old := self.known.get(gauge.name)) and old.found and old.found.on_energy <= small_enough:
            return old.found
        if gauge.name not in self._asked:
            with self._form.geometry.watch.phase("constants"):
                self.known[gauge.name] = self._renewed(gauge, old)
            self._asked.append(gauge.name)
        return self.known[gauge.name].found

    @property
    def lack(self) -> Lack | None:
        """Of the first gauge that this level has missed."""
        return next((lack for name in self._asked if (lack := self.known[name].lack)), None)

    def _renewed(self, gauge: Gauge, old: Sought | None) -> Sought:
        form, geometry, cells = self._form, self._form.geometry, self._form.geometry.mesh.global_cells
        if cells > self._renewable:
            return old or self._on_an_earlier_mesh(gauge)
        simplices = gauge.simplices(geometry)
        terms = local_terms(form, simplices, gauge.largest_weights(geometry, simplices))
        local = largest(simplices.comm, terms, 0.0)
        large = terms * (terms >= REFINED_SHARE * local)
        if 0 < total(simplices.comm, large > 0) <= FEW[geometry.dimension] * cells and ROOM * cells <= self._renewable:
            self.shares[gauge.name] = large / total(simplices.comm, large)
        if old and local >= SMALLER * old.local and cells < GROWTH[geometry.dimension] * old.cells:
            return old
        both = [each for each in (duality_constant(form, gauge), old.found if old else None) if each]
        best = min(both, key=lambda each: each.on_energy, default=None)
        return Sought(best, cells, local, None if best else "unconfirmed")

    def _on_an_earlier_mesh(self, gauge: Gauge) -> Sought:
        """The first one or, if that is a large built-in shape, one that it refines."""
        problem, watch, first = self._problem, self._form.geometry.watch, self._problem.mesh

        def on(mesh: Mesh, watch: Watch) -> Sought:
            found = duality_constant(problem.state.operator.on(problem.state.geometry(mesh, watch)), gauge)
            return Sought(found, mesh.global_cells, 0.0, None if found else "unconfirmed")

        coarse = coarser_mesh(problem, SERIAL[first.dimension]) if first.global_cells > self._renewable else None
        fineness = largest(first.comm, coarse.global_cells if coarse else 0) / SERIAL[first.dimension]
        if fineness < FINE_ENOUGH and first.global_cells <= AFFORDABLE[first.dimension]:
            return on(first, watch)
        mesh = coarse or first  # only rank 0 has the coarse one, and only rank 0 uses it
        sought = watch.on_root(lambda alone: on(mesh, alone)) if fineness else Sought(None, 0, 0.0)
        return replace(sought, lack="size") if fineness < FINE_ENOUGH else sought

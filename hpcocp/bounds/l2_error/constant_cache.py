"""When the duality constants are computed, and on which mesh. All collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcocp.arrays import Floats
from hpcocp.bounds.eigenvalues.coarse_mesh import coarser_mesh
from hpcocp.bounds.eigenvalues.enclosure import AFFORDABLE, CHEAP
from hpcocp.bounds.l2_error.duality_constant import DualityConstants, duality_constant, local_terms
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem

# They are renewed once the largest local term has fallen to this share, or the cells have grown by this factor.
SMALLER, GROWTH = 0.65, {2: 4, 3: 16}
SERIAL = {2: 40_000, 3: 12_000}  # the most cells of a shape's coarser mesh
FINE_ENOUGH = 0.1  # the least share of those that makes it worth taking
ROOM = 2  # cells at S are refined for their sake only if so many times the cells would still allow a renewal
REFINED_SHARE = 0.5  # of the largest local term: the cells above it must all be refined before the constant falls much
FEW = {2: 1 / 8, 3: 1 / 50}  # of all cells: halving so many adds about half as many again, which repays it

Lack = Literal["size", "unconfirmed"]  # why there are no constants: the first mesh is too large, or their proof failed


@dataclass(frozen=True)
class CachedConstants:
    """The best constants of one norm so far, and the mesh on which they were last sought."""

    found: DualityConstants | None
    cells: int
    local: float  # the largest local term there
    lack: Lack | None = None

    @classmethod
    def of_document(cls, stored: Mapping[str, Any]) -> "CachedConstants":
        return cls(**{**stored, "found": stored["found"] and DualityConstants(**stored["found"])})


class DualityCache:
    """The constants of one level, by the norms' names. Each is computed or renewed when it is first asked for."""

    def __init__(self, problem: Problem, form: Form, inherited: Mapping[str, CachedConstants]) -> None:
        """Start from the `inherited` constants, which must be of meshes that the form's mesh refines."""
        self._problem, self._form = problem, form
        self._cells, self._dimension = form.geometry.mesh.global_cells, form.geometry.dimension
        # Beside a level of linear elements, or one in 2D, a large factorisation would take most of the time.
        is_dear_level = problem.settings.degree > 1 and self._dimension == 3
        self._most_cells = (AFFORDABLE if is_dear_level else CHEAP)[self._dimension]
        self._asked: list[str] = []
        self.known = dict(inherited)
        self.shares: dict[str, Floats] = {}  # [cell]: of C_H², if refining can still lower it

    def of(self, norm: WeightedNorm, small_enough: float = 0.0) -> DualityConstants | None:
        """Return the constants of a norm, if it has any. A C_H² that is `small_enough` is not renewed."""
        if (old := self.known.get(norm.name)) and old.found and old.found.on_energy <= small_enough:
            return old.found
        if norm.name not in self._asked:
            with self._form.geometry.watch.phase("constants"):
                self.known[norm.name] = self._up_to_date(norm, old)
            self._asked.append(norm.name)
        return self.known[norm.name].found

    @property
    def lack(self) -> Lack | None:
        """Why the first norm that this level has missed has no constants."""
        return next((lack for name in self._asked if (lack := self.known[name].lack)), None)

    def _up_to_date(self, norm: WeightedNorm, old: CachedConstants | None) -> CachedConstants:
        if self._cells > self._most_cells:
            return old or self._on_an_earlier_mesh(norm)
        terms = local_terms(self._form, norm)
        local = largest(self._problem.comm, terms, 0.0)
        self._ask_for_refinement(norm, terms * (terms >= REFINED_SHARE * local))
        if old and not self._is_outdated(old, local):
            return old
        found = duality_constant(self._form, norm)
        if old and old.found and (found is None or old.found.on_energy < found.on_energy):
            found = old.found
        return CachedConstants(found, self._cells, local, None if found else "unconfirmed")

    def _is_outdated(self, old: CachedConstants, local: float) -> bool:
        return local < SMALLER * old.local or self._cells >= GROWTH[self._dimension] * old.cells

    def _ask_for_refinement(self, norm: WeightedNorm, large_terms: Floats) -> None:
        """Give the cells with large local terms the indicators of C_H², if they are few and a renewal can follow."""
        comm = self._problem.comm
        are_few = 0 < total(comm, large_terms > 0) <= FEW[self._dimension] * self._cells
        if are_few and ROOM * self._cells <= self._most_cells:
            self.shares[norm.name] = large_terms / total(comm, large_terms)

    def _on_an_earlier_mesh(self, norm: WeightedNorm) -> CachedConstants:
        """Prove the constants on the first mesh or, if that is a large built-in shape, on one that it refines."""
        problem, watch, first = self._problem, self._form.geometry.watch, self._problem.mesh

        def on(mesh: Mesh, watch: Watch) -> CachedConstants:
            found = duality_constant(problem.state.operator.on(problem.state.geometry(mesh, watch)), norm)
            return CachedConstants(found, mesh.global_cells, 0.0, None if found else "unconfirmed")

        coarse = coarser_mesh(problem, SERIAL[first.dimension]) if first.global_cells > self._most_cells else None
        fineness = largest(first.comm, coarse.global_cells if coarse else 0) / SERIAL[first.dimension]
        if fineness < FINE_ENOUGH and first.global_cells <= AFFORDABLE[first.dimension]:
            return on(first, watch)
        mesh = coarse or first  # only rank 0 has the coarse one, and only rank 0 uses it
        cached = watch.on_root(lambda alone: on(mesh, alone)) if fineness else CachedConstants(None, 0, 0.0)
        return replace(cached, lack="size") if fineness < FINE_ENOUGH else cached

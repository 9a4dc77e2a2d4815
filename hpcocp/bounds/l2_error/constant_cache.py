"""When the duality constants are computed, and on which mesh. All collective."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from hpcocp.bounds.eigenvalues.coarse_mesh import coarser_mesh
from hpcocp.bounds.eigenvalues.enclosure import AFFORDABLE, CHEAP
from hpcocp.bounds.l2_error.duality_constant import DualityConstants, duality_constant, local_terms
from hpcocp.bounds.l2_error.weighted_norm import WeightedNorm
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.separators import separator_size
from hpcocp.parallel.collective import largest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem

# They are renewed once the largest local term has fallen to this share, or the cells have grown by this factor.
SMALLER, GROWTH = 0.65, {2: 4, 3: 16}
FAR_SMALLER = 0.25  # the same share on a large mesh, where a renewal takes longer than the level does
LARGEST_SEPARATOR = 12_000  # cut cells, beyond which the proof's dense matrices take several gigabytes
SERIAL = {2: 40_000, 3: 12_000}  # the most cells of a shape's coarser mesh
FINE_ENOUGH = 0.1  # the least share of those that makes it worth taking

Lack = Literal["size", "unconfirmed"]  # why there are no constants: the first mesh is too large, or their proof failed


@dataclass(frozen=True)
class CachedConstants:
    """The best constants of one norm so far, and the mesh on which they were last sought."""

    found: DualityConstants | None
    cells: int
    local: float  # the largest local term there
    lack: Lack | None = None
    is_in_use: bool = False  # whether the level would have gained from a smaller C_H

    @classmethod
    def of_document(cls, stored: Mapping[str, Any]) -> "CachedConstants":
        return cls(**{**stored, "found": stored["found"] and DualityConstants(**stored["found"])})


def is_cheap_to_renew(problem: Problem, cells: int) -> bool:
    """Beside a level of linear elements, or one in 2D, a large factorisation would take most of the time."""
    dimension = problem.mesh.dimension
    return cells <= (AFFORDABLE if problem.settings.degree > 1 and dimension == 3 else CHEAP)[dimension]


class DualityCache:
    """The constants of one level, by the norms' names. Each is computed or renewed when it is first asked for."""

    def __init__(self, problem: Problem, form: Form, inherited: Mapping[str, CachedConstants]) -> None:
        """Start from the `inherited` constants, which must be of meshes that the form's mesh refines."""
        self._problem, self._form = problem, form
        self._cells, self._dimension = form.geometry.mesh.global_cells, form.geometry.dimension
        self._asked: list[str] = []
        self.known = {name: replace(each, is_in_use=False) for name, each in inherited.items()}

    def of(self, norm: WeightedNorm, small_enough: float = 0.0) -> DualityConstants | None:
        """Return the constants of a norm, if it has any. A C_H² that is `small_enough` is not renewed."""
        if (old := self.known.get(norm.name)) and old.found and old.found.on_energy <= small_enough:
            return old.found
        if norm.name not in self._asked:
            with self._form.geometry.watch.phase("constants"):
                new = self._up_to_date(norm, old)
            self.known[norm.name] = replace(new, is_in_use=new.found is not None)
            self._asked.append(norm.name)
        return self.known[norm.name].found

    @property
    def lack(self) -> Lack | None:
        """Why the first norm that this level has missed has no constants."""
        return next((lack for name in self._asked if (lack := self.known[name].lack)), None)

    def _up_to_date(self, norm: WeightedNorm, old: CachedConstants | None) -> CachedConstants:
        if old and not self._is_outdated(old, norm):
            return old
        if old is None and not is_cheap_to_renew(self._problem, self._cells):
            return self._on_an_earlier_mesh(norm)
        new = _proved(self._form, norm)
        if old and old.found and (new.found is None or old.found.on_energy < new.found.on_energy):
            return replace(new, found=old.found, local=min(old.local, new.local), lack=None)
        return new

    def _is_outdated(self, old: CachedConstants, norm: WeightedNorm) -> bool:
        local = largest(self._problem.comm, local_terms(self._form, norm), 0.0)
        if is_cheap_to_renew(self._problem, self._cells):
            return local < SMALLER * old.local or self._cells >= GROWTH[self._dimension] * old.cells
        return local < FAR_SMALLER * old.local and _fits(self._form.geometry.mesh)

    def _on_an_earlier_mesh(self, norm: WeightedNorm) -> CachedConstants:
        """Prove the constants on the first mesh or, if that is a large built-in shape, on one that it refines."""
        problem, watch, first = self._problem, self._form.geometry.watch, self._problem.mesh

        def on(mesh: Mesh, watch: Watch) -> CachedConstants:
            return _proved(problem.state.operator.on(problem.state.geometry(mesh, watch)), norm)

        coarse = (
            None if is_cheap_to_renew(problem, first.global_cells) else coarser_mesh(problem, SERIAL[first.dimension])
        )
        fineness = largest(first.comm, coarse.global_cells if coarse else 0) / SERIAL[first.dimension]
        if fineness < FINE_ENOUGH and _fits(first):
            return on(first, watch)
        mesh = coarse or first  # only rank 0 has the coarse one, and only rank 0 uses it
        cached = watch.on_root(lambda alone: on(mesh, alone)) if fineness else CachedConstants(None, 0, 0.0)
        return replace(cached, lack="size") if fineness < FINE_ENOUGH else cached


def _fits(mesh: Mesh) -> bool:
    return separator_size(mesh.comm, mesh.vertices) <= LARGEST_SEPARATOR


def _proved(form: Form, norm: WeightedNorm) -> CachedConstants:
    mesh, found = form.geometry.mesh, duality_constant(form, norm)
    local = largest(mesh.comm, local_terms(form, norm), 0.0)
    return CachedConstants(found, mesh.global_cells, local, None if found else "unconfirmed")

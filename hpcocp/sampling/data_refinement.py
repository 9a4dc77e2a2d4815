"""Refining a mesh until the data on it resolve their samples. All collective."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.mesh.bisection import bisect
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import total
from hpcocp.sampling.coverage import require_covered, with_inner_flaws
from hpcocp.sampling.nodal_interpolant import Fill, SampledDatum, UsedPlaces, interpolate_nodal
from hpcocp.sampling.refinement_criteria import Fit, fit_of
from hpcocp.sampling.samples import Samples

MOST_ADDED = {2: 200_000, 3: 150_000}  # cells
MOST_ROUNDS = 25

Arrays = Mapping[str, tuple[Array, Array]]  # each pair is [cell] and [cell, facet]


@dataclass(frozen=True, eq=False)
class DataSource:
    """Samples, and how a datum is made of them on any mesh."""

    name: str  # of the mesh's field
    samples: Samples
    fill: Fill | None
    tolerance: float
    degree: int
    own_degree: int  # that of a field, which is tried before any refinement
    most_degree: int  # to which it may rise once the mesh cannot be refined

    def on(self, mesh: Mesh) -> SampledDatum:
        return with_inner_flaws(interpolate_nodal(mesh, self.name, self.samples, self.degree, self.fill))


class UnresolvedSamples(InputError):
    """The samples of the entry `name` cannot be resolved, or do not cover the refined mesh."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class DataRefiner:
    """The refinement of one first mesh, with what it has cost so far. Names are those of the entries of `[data]`."""

    def __init__(self, mesh: Mesh) -> None:
        self._most_cells = mesh.global_cells + MOST_ADDED[mesh.dimension]
        self.conductivities: Collection[str] = ()
        self.rounds = 0
        self.fits: dict[str, Fit] = {}  # on the last mesh

    def assess(self, name: str, source: DataSource, datum: SampledDatum, used: UsedPlaces) -> Fit:
        self.fits[name] = fit_of(datum, used, source.tolerance, name in self.conductivities)
        return self.fits[name]

    def refine(
        self, mesh: Mesh, sources: dict[str, DataSource], arrays: Arrays
    ) -> tuple[Mesh, dict[str, DataSource], Arrays]:
        """Refine the mesh, or raise the sources' degrees, until each datum resolves its samples. Return all three.

        The `arrays` are carried along. Under each source's name they say where it is used.
        """
        self._assess_anew(mesh, {name: source for name, source in sources.items() if name not in self.fits}, arrays)
        while faulty := [name for name in sources if self.fits[name].fault]:
            raised = {name: each.own_degree for name in faulty if (each := sources[name]).degree < each.own_degree}
            if not raised and (refined := self._bisected(mesh, faulty, arrays)):
                mesh, arrays = refined
            elif not raised:
                raised = {name: self._next_degree(name, sources[name], mesh.global_cells) for name in faulty}
            sources = sources | {name: replace(sources[name], degree=degree) for name, degree in raised.items()}
            self._assess_anew(mesh, sources, arrays)
        return mesh, sources, arrays

    def _bisected(self, mesh: Mesh, faulty: list[str], arrays: Arrays) -> tuple[Mesh, Arrays] | None:
        marked = np.any([self.fits[name].coarse for name in faulty], axis=0)
        fewest = mesh.global_cells + (2**mesh.dimension - 1) * total(mesh.comm, marked)
        if self.rounds == MOST_ROUNDS or fewest > self._most_cells:
            return None
        fine, rows = bisect(mesh, marked, {f"{i} {name}": pair[i] for name, pair in arrays.items() for i in (0, 1)})
        if fine.global_cells > self._most_cells:
            return None
        self.rounds += 1
        return fine, {name: (rows[f"0 {name}"], rows[f"1 {name}"]) for name in arrays}

    def _assess_anew(self, mesh: Mesh, sources: Mapping[str, DataSource], arrays: Arrays) -> None:
        for name, source in sources.items():
            datum, used = source.on(mesh), UsedPlaces(*arrays[name])
            try:
                require_covered(datum, used, source.fill)
            except InputError as error:
                raise UnresolvedSamples(str(error), name) from None
            self.assess(name, source, datum, used)

    def _next_degree(self, name: str, source: DataSource, cells: int) -> int:
        if source.degree < source.most_degree:
            return source.degree + 1
        raise UnresolvedSamples(
            f"its samples vary too finely for the first mesh: with {cells:,} cells, it still differs from them "
            f"{self.fits[name].fault}. Use a finer mesh, or accept more of a difference "
            f"with a `tolerance` above {source.tolerance:g}",
            name,
        )

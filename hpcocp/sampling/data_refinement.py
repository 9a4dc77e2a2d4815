"""Refining a mesh until the data on it follow their samples. All collective."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.mesh.bisection import bisect
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import total
from hpcocp.sampling.coverage import require_covered, with_inner_flaws
from hpcocp.sampling.nodal_interpolant import Fill, Taken, Used, taken_at_nodes
from hpcocp.sampling.refinement_criteria import Fit, fit_of
from hpcocp.sampling.samples import Samples

MOST_ADDED = {2: 200_000, 3: 150_000}  # cells
MOST_ROUNDS = 25


@dataclass(frozen=True, eq=False)
class Source:
    """Samples, and how a datum is made of them on any mesh."""

    name: str  # of the mesh's field
    samples: Samples
    degree: int
    fill: Fill | None
    tolerance: float
    own_degree: int  # that of a field, which is tried before any refinement
    most_degree: int  # to which it may rise once the mesh cannot be refined

    def on(self, mesh: Mesh) -> Taken:
        return with_inner_flaws(taken_at_nodes(mesh, self.name, self.samples, self.degree, self.fill))


class Unfollowed(InputError):
    """Its source's name tells which entry it is about."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


class Followed(NamedTuple):
    mesh: Mesh  # which carries the fields that the given one did
    sources: dict[str, Source]
    rows: dict[str, Array]


@dataclass(eq=False)
class Follower:
    """It keeps count of what refinement has cost so far."""

    most_cells: int
    conductivities: Collection[str] = ()  # names of sources
    rounds: int = 0
    fits: dict[str, Fit] = field(default_factory=dict)  # on the last mesh

    @classmethod
    def starting_on(cls, mesh: Mesh) -> "Follower":
        return cls(mesh.global_cells + MOST_ADDED[mesh.dimension])

    def judge(self, source: Source, taken: Taken, used: Used) -> Fit:
        self.fits[source.name] = fit = fit_of(taken, used, source.tolerance, source.name in self.conductivities)
        return fit

    def follow(
        self, mesh: Mesh, sources: Mapping[str, Source], uses: Mapping[str, Used], rows: Mapping[str, Array]
    ) -> Followed:
        """`rows` [cell] or [cell, facet] are carried along. Sources that were judged on `mesh` are not judged again."""
        sources = dict(sources)
        carried = dict(rows) | {f"{name} used {kind}": uses[name][kind] for name in sources for kind in (0, 1)}
        self._judge_anew(mesh, [source for name, source in sources.items() if name not in self.fits], carried)
        while faulty := [name for name in sources if self.fits[name].fault]:
            raised = {name: each.own_degree for name in faulty if (each := sources[name]).degree < each.own_degree}
            if not raised:
                if refined := self._refined(mesh, faulty, carried):
                    mesh, carried = refined
                else:
                    raised = {name: self._next_degree(sources[name], mesh.global_cells) for name in faulty}
            sources |= {name: replace(sources[name], degree=degree) for name, degree in raised.items()}
            self._judge_anew(mesh, sources.values(), carried)
        return Followed(mesh, sources, {name: carried[name] for name in rows})

    def _refined(
        self, mesh: Mesh, faulty: list[str], rows: Mapping[str, Array]
    ) -> tuple[Mesh, dict[str, Array]] | None:
        marked = np.any([self.fits[name].coarse for name in faulty], axis=0)
        fewest = mesh.global_cells + (2**mesh.dimension - 1) * total(mesh.comm, marked)
        if self.rounds == MOST_ROUNDS or fewest > self.most_cells:
            return None
        fine, carried = bisect(mesh, marked, rows)
        if fine.global_cells > self.most_cells:
            return None
        self.rounds += 1
        return fine, carried

    def _judge_anew(self, mesh: Mesh, sources: Iterable[Source], carried: Mapping[str, Array]) -> None:
        for source in sources:
            taken, used = source.on(mesh), Used(*(carried[f"{source.name} used {kind}"] for kind in (0, 1)))
            try:
                require_covered(taken, used, source.fill)
            except InputError as error:
                raise Unfollowed(str(error), source.name) from None
            self.judge(source, taken, used)

    def _next_degree(self, source: Source, cells: int) -> int:
        if source.degree < source.most_degree:
            return source.degree + 1
        raise Unfollowed(
            f"its samples vary too finely for the first mesh: with {cells:,} cells, it still differs from them "
            f"{self.fits[source.name].fault}. Use a finer mesh, or accept more of a difference "
            f"with a `tolerance` above {source.tolerance:g}",
            source.name,
        )

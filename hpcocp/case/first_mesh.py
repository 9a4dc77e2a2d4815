"""The entries of `[data]` on the first mesh, which is refined until they follow their samples. All collective."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp.case.data_section import Loaded
from hpcocp.case.data_supports import Use, places_of
from hpcocp.case.reader import Reader
from hpcocp.expressions.expression import Expr, Op
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.collective import anywhere, largest, smallest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Named, Subset, named_in
from hpcocp.sampling.coverage import require_covered
from hpcocp.sampling.data_refinement import Follower, Source, Unfollowed
from hpcocp.sampling.interpolation_error import Distance
from hpcocp.sampling.nodal_interpolant import Taken, Used
from hpcocp.sampling.samples import Flaw


class FirstMesh:
    """Where a datum is used is known only once the case is read, and that takes the datum. So the two alternate."""

    def __init__(self, reader: Reader, mesh: Mesh, entries: Mapping[str, Loaded]) -> None:
        self._reader, self._mesh, self._entries = reader, mesh, dict(entries)
        self._given_cells, self._follower = mesh.global_cells, Follower.starting_on(mesh)
        self._taken: dict[str, Taken] = {}
        self._leaves: dict[str, Expr] = {}
        self._coverage: dict[str, list[str]] = {}  # the notes on each entry that is used
        self._refined_for: list[str] = []

    def with_data(self) -> Mesh:
        """The mesh that carries them. Their names then stand for them."""
        mesh, self._taken, self._leaves = self._mesh, {}, {}
        for name, entry in self._entries.items():
            taken = entry.exact or self._reader.attempt(f"data.{name}", partial(entry.source.on, mesh))
            if taken:
                self._taken[name], self._leaves[name] = taken, leaf_of(name, taken)
                mesh = mesh if entry.exact else taken.mesh
            self._reader.declare(name, self._leaves.get(name))
        return mesh

    def changes_for(self, mesh: Mesh, uses: Iterable[Use], conductivity: Iterable[Expr]) -> bool:
        """Whether the case must be read again, on a finer mesh or with a datum of a higher degree."""
        places, self._coverage = places_of(mesh, self._leaves.values(), uses), {}
        used = {name: places[leaf] for name, leaf in self._leaves.items()}
        used = {name: each for name, each in used.items() if any(anywhere(mesh.comm, mask) for mask in each)}
        for name, each in used.items():
            covered = partial(require_covered, self._taken[name], each, self._entries[name].source.fill)
            self._coverage[name] = self._reader.attempt(f"data.{name}", covered) or []
        self._reader.finish()
        names = [named.name for named in named_in(*conductivity).values()]
        self._follower.conductivities = [self._entries[name].source.name for name in names]
        try:
            return self._follow(used)
        except Unfollowed as error:
            name = next(name for name, entry in self._entries.items() if entry.source.name == error.name)
            self._reader.note(f"data.{name}", error)
            self._reader.finish()
            raise

    def reveals_more(self) -> bool:
        """Refines for data that are constant so far, though their samples are not: a profile may have vanished."""
        everywhere = Used.nowhere(self._mesh)._replace(cells=np.ones(self._mesh.local_cells, dtype=bool))
        blank = [name for name, taken in self._taken.items() if not taken.is_exact and _is_constant(taken)]
        try:
            return self._follow(dict.fromkeys(blank, everywhere))
        except Unfollowed:
            return False

    def _follow(self, used: Mapping[str, Used]) -> bool:
        sampled = {name: self._entries[name].source for name in used if not self._entries[name].exact}
        faulty = [
            name for name, each in sampled.items() if self._follower.judge(each, self._taken[name], used[name]).fault
        ]
        if not faulty:
            return False
        exact = {name: entry.exact for name, entry in self._entries.items() if entry.exact}
        found = self._follower.follow(
            self._mesh,
            {source.name: source for source in sampled.values()},
            {source.name: used[name] for name, source in sampled.items()},
            {f"flaws {kind} of {name}": taken.flaws[kind] for name, taken in exact.items() for kind in (0, 1)},
        )
        self._mesh, self._refined_for = found.mesh, list(dict.fromkeys(self._refined_for + faulty))
        for name, source in sampled.items():
            self._entries[name] = replace(self._entries[name], source=found.sources[source.name])
        for name, taken in exact.items():  # the mesh has carried their polynomials along
            flaws = found.rows[f"flaws 0 of {name}"], found.rows[f"flaws 1 of {name}"]
            carried = replace(taken, mesh=found.mesh, flaws=flaws, outside=(0.0 * flaws[0], 0.0 * flaws[1]))
            self._entries[name] = replace(self._entries[name], exact=carried)
        return True

    def tell(self, watch: Watch) -> dict[str, dict[str, Any]]:
        """How each entry was read. Returns what the summary says of those that are used."""
        summary = {}
        for name, entry in self._entries.items():
            if name not in self._coverage:
                watch.tell(f"data.{name} is {entry.origin}. The case does not use it")
                continue
            taken = self._taken[name]
            found = None if entry.exact else self._follower.fits[entry.source.name].distance
            told = [f"data.{name} is {entry.origin}: {how_taken(taken, found)}", *entry.notes, *self._coverage[name]]
            watch.tell(". ".join([told[0], *(clause[0].upper() + clause[1:] for clause in told[1:])]))
            summary[name] = {
                "checksum": f"{taken.samples.checksum:016x}",
                "degree": taken.degree,
                "exact": taken.is_exact,
                "distance": found and asdict(found),
            }
        if self._mesh.global_cells > self._given_cells:
            watch.tell(
                f"The first mesh is refined from {self._given_cells:,} to {self._mesh.global_cells:,} cells, to follow "
                f"the samples of {' and '.join(f'data.{name}' for name in self._refined_for)}"
            )
        return summary

    def sources(self) -> dict[str, Source]:
        """Of the entries that are interpolated, for a control that names them."""
        found = {name: entry.source for name, entry in self._entries.items() if not entry.exact}
        for source in found.values():
            source.samples.release()
        return found

    def flawed(self, mesh: Mesh) -> dict[str, tuple[Subset, ...]]:
        """For the others: the regions, and the boundary parts, in which they lack a value and have no `fill`."""
        return {name: _flawed_sets(mesh, entry, entry.exact) for name, entry in self._entries.items() if entry.exact}


def leaf_of(name: str, taken: Taken) -> Expr:
    filling = "nearest" if taken.fill == "linear" else taken.fill
    digest = ["samples", taken.samples.checksum, taken.samples.axes, taken.degree, filling]
    if taken.is_refilled:
        digest.append("refilled")
    return Expr(Op.DATUM, data=Named(name, taken.datum, taken.is_continuous, digest))


def how_taken(taken: Taken, found: Distance | None) -> str:
    if taken.is_exact:
        return f"{taken.samples.describe()} of this mesh, taken exactly"
    at_nodes = f"the nodes of degree {taken.degree}" if taken.degree else "the centres"
    return f"{taken.samples.describe()}, interpolated at {at_nodes} of the first mesh. " + (
        f"At {found.compared:,} samples, whose range is {found.spread:.3g}, it differs from them by {found.rms:.2g} "
        f"in RMS, and by at most {found.largest:.2g}"
        if found
        else "No sample lies where it is used"
    )


def _is_constant(taken: Taken) -> bool:
    comm, values = taken.mesh.comm, taken.datum.on(taken.mesh).data.coefficients
    return smallest(comm, values) == largest(comm, values)


def _flawed_sets(mesh: Mesh, entry: Loaded, taken: Taken) -> tuple[Subset, ...]:
    found = []
    for parts, flaws in zip((mesh.regions, mesh.boundaries), taken.flaws, strict=True):
        lacking = (flaws & (Flaw.FAR | Flaw.MISSING) > 0) & (parts.labels != INTERIOR) & (entry.source.fill is None)
        found.append(
            Subset(frozenset[int]().union(*mesh.comm.allgather(set(parts.labels[lacking].tolist()))), flaws.ndim == 2)
        )
    return tuple(found)

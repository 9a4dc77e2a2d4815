"""The entries of `[data]` on the first mesh, which is refined until they resolve their samples. All collective."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from hpcocp.case.data_section import DataEntry
from hpcocp.case.data_supports import Use, places_of
from hpcocp.case.reader import Reader
from hpcocp.expressions.expression import Expr, Op
from hpcocp.mesh.mesh import INTERIOR, Mesh
from hpcocp.parallel.collective import anywhere, largest, smallest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import NamedDatum, Subset, named_in
from hpcocp.sampling.cells import CellSamples
from hpcocp.sampling.coverage import require_covered
from hpcocp.sampling.data_refinement import Arrays, DataRefiner, DataSource, UnresolvedSamples
from hpcocp.sampling.interpolation_error import Distance
from hpcocp.sampling.nodal_interpolant import SampledDatum, UsedPlaces
from hpcocp.sampling.samples import Flaw


class FirstMesh:
    """The first mesh with its data. Reading the case needs the data and tells their uses, so the two alternate."""

    def __init__(self, reader: Reader, mesh: Mesh, entries: Mapping[str, DataEntry]) -> None:
        self._reader, self._mesh, self._entries = reader, mesh, dict(entries)
        self._given_cells = mesh.global_cells
        self._refiner = DataRefiner(mesh)
        self._data: dict[str, SampledDatum] = {}
        self._leaves: dict[str, Expr] = {}
        self._coverage: dict[str, list[str]] = {}  # the notes on each entry that is used
        self._refined_for: list[str] = []

    def attach_data(self) -> Mesh:
        """Return the mesh that carries the data, and declare their names to the reader."""
        mesh, self._data, self._leaves = self._mesh, {}, {}
        for name, entry in self._entries.items():
            datum = entry.exact or self._reader.attempt(f"data.{name}", entry.source.on, mesh)
            if datum:
                self._data[name], self._leaves[name] = datum, leaf_of(name, datum)
                mesh = mesh if entry.exact else datum.mesh
            self._reader.declare(name, self._leaves.get(name))
        return mesh

    def refine_for(self, mesh: Mesh, uses: Iterable[Use], conductivity: Iterable[Expr]) -> bool:
        """Refine the mesh or raise degrees, as the data's uses need. Tell whether the case must be read again."""
        places = places_of(mesh, self._leaves.values(), uses)
        used = {name: places[leaf] for name, leaf in self._leaves.items()}
        used = {name: each for name, each in used.items() if any(anywhere(mesh.comm, mask) for mask in each)}
        self._coverage = {}
        for name, each in used.items():
            datum, fill = self._data[name], self._entries[name].source.fill
            self._coverage[name] = self._reader.attempt(f"data.{name}", require_covered, datum, each, fill) or []
        self._reader.finish()
        self._refiner.conductivities = [named.name for named in named_in(*conductivity).values()]
        try:
            return self._refine(used)
        except UnresolvedSamples as error:
            self._reader.note(f"data.{error.name}", error)
            self._reader.finish()
            raise

    def refine_for_constants(self) -> bool:
        """Refine for data that are constant, though their samples are not, and tell whether anything changed."""
        everywhere = UsedPlaces.nowhere(self._mesh)._replace(cells=np.ones(self._mesh.local_cells, dtype=bool))
        blank = [name for name, datum in self._data.items() if not datum.is_exact and _is_constant(datum)]
        try:
            return self._refine(dict.fromkeys(blank, everywhere))
        except UnresolvedSamples:
            return False

    def _refine(self, used: Mapping[str, UsedPlaces]) -> bool:
        sampled = {name: self._entries[name].source for name in used if not self._entries[name].exact}
        fits = {name: self._refiner.assess(name, each, self._data[name], used[name]) for name, each in sampled.items()}
        if not (faulty := [name for name, fit in fits.items() if fit.fault]):
            return False
        self._refined_for = list(dict.fromkeys(self._refined_for + faulty))
        exact = {name: entry.exact for name, entry in self._entries.items() if entry.exact}
        arrays: Arrays = {**used, **{name: datum.flaws for name, datum in exact.items()}}
        self._mesh, sampled, arrays = self._refiner.refine(self._mesh, sampled, arrays)
        for name, source in sampled.items():
            self._entries[name] = replace(self._entries[name], source=source)
        for name, datum in exact.items():  # the mesh has carried their polynomials along
            flaws = arrays[name]
            carried = replace(datum, mesh=self._mesh, flaws=flaws, outside=(0.0 * flaws[0], 0.0 * flaws[1]))
            self._entries[name] = replace(self._entries[name], exact=carried)
        return True

    def describe(self, watch: Watch) -> dict[str, dict[str, Any]]:
        """Tell the user how each entry was read, and return what the summary says of those that are used."""
        summary = {}
        for name, entry in self._entries.items():
            if name not in self._coverage:
                watch.note(f"data.{name} is {entry.origin}. The case does not use it")
                continue
            datum = self._data[name]
            found = None if entry.exact else self._refiner.fits[name].distance
            told = [
                f"data.{name} is {entry.origin}: {describe_datum(datum, found)}",
                *entry.notes,
                *self._coverage[name],
            ]
            watch.note(". ".join([told[0], *(clause[0].upper() + clause[1:] for clause in told[1:])]))
            summary[name] = {
                "checksum": f"{datum.samples.checksum:016x}",
                "degree": datum.degree,
                "exact": datum.is_exact,
                "distance": found and asdict(found),
                "curved": isinstance(datum.samples, CellSamples) and datum.samples.field.displacements is not None,
            }
        if self._mesh.global_cells > self._given_cells:
            watch.note(
                f"The first mesh is refined from {self._given_cells:,} to {self._mesh.global_cells:,} cells, to follow "
                f"the samples of {' and '.join(f'data.{name}' for name in self._refined_for)}"
            )
        return summary

    def sources(self) -> dict[str, DataSource]:
        """Return the sources of the interpolated entries, for a control that names them."""
        found = {name: entry.source for name, entry in self._entries.items() if not entry.exact}
        for source in found.values():
            source.samples.release()
        return found

    def flawed(self, mesh: Mesh) -> dict[str, tuple[Subset, ...]]:
        """Return for each exact entry the regions and the boundary parts where it lacks a value and has no `fill`."""
        return {name: _flawed_sets(mesh, entry, entry.exact) for name, entry in self._entries.items() if entry.exact}


def leaf_of(name: str, datum: SampledDatum) -> Expr:
    filling = "nearest" if datum.fill == "linear" else datum.fill
    digest = ["samples", datum.samples.checksum, datum.samples.axes, datum.degree, filling]
    if datum.is_refilled:
        digest.append("refilled")
    return Expr(Op.DATUM, data=NamedDatum(name, datum.function, datum.is_continuous, digest))


def describe_datum(datum: SampledDatum, found: Distance | None) -> str:
    if datum.is_exact:
        assert isinstance(datum.samples, CellSamples)
        is_bent = datum.degree == 1 and datum.mesh.curved is not None and datum.samples.field.displacements is None
        how = "bent with the cells that are curved here and straight there" if is_bent else "taken exactly"
        return f"{datum.samples.describe()} of this mesh, {how}"
    at_nodes = f"the nodes of degree {datum.degree}" if datum.degree else "the centres"
    how = f"{datum.samples.describe()}, interpolated at {at_nodes} of the first mesh"
    if not found:
        return f"{how}. No sample lies where it is used"
    return (
        f"{how}. At {found.compared:,} samples, whose range is {found.spread:.3g}, it differs from them by "
        f"{found.rms:.2g} in RMS, and by at most {found.largest:.2g}"
    )


def _is_constant(datum: SampledDatum) -> bool:
    comm, values = datum.mesh.comm, datum.function.on(datum.mesh).data.coefficients
    return smallest(comm, values) == largest(comm, values)


def _flawed_sets(mesh: Mesh, entry: DataEntry, datum: SampledDatum) -> tuple[Subset, ...]:
    found = []
    for parts, flaws in zip((mesh.regions, mesh.boundaries), datum.flaws, strict=True):
        lacking = (flaws & (Flaw.FAR | Flaw.MISSING) > 0) & (parts.labels != INTERIOR) & (entry.source.fill is None)
        labels = frozenset[int]().union(*mesh.comm.allgather(set(parts.labels[lacking].tolist())))
        found.append(Subset(labels, on_facets=flaws.ndim == 2))
    return tuple(found)

"""Named sets of cells and facets, and the tables that give a value to each. All collective."""

import json
import unicodedata
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hpcocp.arrays import Mask
from hpcocp.case.document import as_list
from hpcocp.case.reader import AlreadyReported, Reader, describe
from hpcocp.errors import InputError
from hpcocp.expressions.expression import Expr
from hpcocp.expressions.parser import is_condition
from hpcocp.mesh.mesh import INTERIOR, Mesh, Parts
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Piecewise, Subset, on_mesh
from hpcocp.quadrature.integrator import integrate
from hpcocp.quadrature.simplices import Simplices
from hpcocp.spelling import suggestion

T = TypeVar("T")
# The share of a simplex that may lie on the wrong side of a condition, as with x < 1e-9 for a wall.
_SLIVER = {False: 1e-6, True: 1e-4}
_SILENT = 1e-3  # of that share, which needs no note
_ACCURACY = 1e-8  # of a simplex's mean share in the integral of a condition
_SAVE_ALL = " (Gmsh format 2.2 drops all groups under SaveAll; 4.1 keeps them)"


class _Implied(str):
    """A built-in name that the user did not write, so that it cannot mean a group of the mesh with that name."""


DOMAIN, ALL = _Implied("domain"), _Implied("all")


class NamedSets:
    """The sets of a case. Without a mesh, as when its file was refused, values are read but no name is looked up."""

    def __init__(self, reader: Reader, mesh: Mesh | None) -> None:
        self._reader, self.mesh = reader, mesh
        self._broken: set[str] = set()
        self.notes: list[str] = []
        self.uses: list[tuple[Expr, bool]] = []  # the conditions, and whether each is of facets

    def define(self) -> None:
        for section, on_facets in (("regions", False), ("boundaries", True)):
            for name in self._reader.section(section):
                added = self._reader.get(f"{section}.{name}", partial(self._with_set, name, on_facets))
                if added:
                    self.mesh = added
                else:
                    self._broken.add(name)

    def _parts(self, on_facets: bool) -> Parts:
        if self.mesh is None:
            raise AlreadyReported
        return self.mesh.boundaries if on_facets else self.mesh.regions

    def _with_set(self, name: str, on_facets: bool, value: Any) -> Mesh:
        by_name = not isinstance(value, str) or value.strip().isdigit() or self.knows(value, on_facets)
        defined = self._reader.definitions.get(_spelled(value))
        if by_name and defined is not None and is_condition(defined):
            raise InputError(
                f'{value!r} is both a set and a condition of [define]; write ["{value}"] for the set, '
                f'or "({value})" for the condition'
            )
        condition = None if by_name else self._reader.expression(value)
        parts = self._parts(on_facets)
        assert self.mesh is not None
        if name == "default" or name in parts.named:
            raise InputError("this name is taken, by the mesh or as a built-in one")
        if condition is None:
            members = parts.mask(self.subset(value, on_facets).labels)
        else:
            members = self._where(name, condition, on_facets)
        mesh = self.mesh.with_free_name(name)
        return mesh.with_boundary(name, members) if on_facets else mesh.with_region(name, members)

    def _where(self, name: str, condition: Expr, on_facets: bool) -> Mask:
        assert self.mesh is not None
        if not is_condition(condition):
            raise InputError("expected a condition, such as x < 0.5, or a list of physical groups")
        simplices = Simplices.of(self.mesh, Watch(self.mesh.comm), self._parts(on_facets).labels != INTERIOR)
        self.uses.append((condition, on_facets))
        tolerance = partial(np.multiply, _ACCURACY / simplices.global_count)
        (inside,) = integrate(simplices, [on_mesh(condition, self.mesh)], tolerance, 1, straight_measure=True)
        share = inside.values / simplices.measures
        cut, unseen = np.minimum(share, 1 - share), inside.error / simplices.measures
        sliver = _SLIVER[on_facets] + (0.0 if on_facets else simplices.placed.play)
        for verb, amounts in (("cuts", cut - unseen), ("may cut", cut + unseen)):
            if anywhere(self.mesh.comm, amounts > sliver):
                place = f"{'facet' if on_facets else 'cell'} at {simplices.place_of_largest(amounts - sliver)}"
                raise InputError(f"the condition {verb} through the {place}; it must be seen to follow the mesh")
        if anywhere(self.mesh.comm, cut + unseen > _SILENT * _SLIVER[on_facets]):
            self.notes.append(f"The condition of {name!r} misses the mesh by a sliver, and is snapped to it")
        members = simplices.spread(share, self.mesh) > 0.5
        if not anywhere(self.mesh.comm, members):
            raise InputError(f"the condition holds on no {'boundary facet' if on_facets else 'cell'}")
        return members

    def knows(self, name: Any, on_facets: bool) -> bool:
        if self.mesh is None:
            return False
        parts = self._parts(on_facets)
        return _spelled(name) in parts.named or _spelled(name) in parts.unusable

    def subset(self, names: Any, on_facets: bool) -> Subset:
        """Return the union of one or several sets, given by name or by the id of a physical group."""
        listed = as_list(names)
        if not listed or not all(isinstance(name, str | int) and not isinstance(name, bool) for name in listed):
            found = describe(names) if listed else "an empty list"
            raise InputError(f"expected a name, an id, or a list of them, not {found}")
        named, unusable = self._parts(on_facets).named, self._parts(on_facets).unusable
        labels = frozenset[int]()
        kind, other = ("boundary part", "region") if on_facets else ("region", "boundary part")
        for written in listed:
            name = _spelled(written)
            if name in self._broken:
                raise AlreadyReported
            if name in unusable and not isinstance(written, _Implied):
                raise InputError(f"{name!r} cannot be used: {unusable[name]}")
            if name not in named:
                hint = f"; that is a {other}" if self.knows(name, not on_facets) else suggestion(name, named)
                raise InputError(f"there is no {kind} {describe(name)}{hint}")
            if not named[name]:
                inside = ", or lies inside the domain" if on_facets else ""
                hint = _SAVE_ALL if sum(map(bool, named.values())) == 1 else ""
                raise InputError(f"the {kind} {name!r} is empty{inside}{hint}")
            labels |= named[name]
        return Subset(labels, on_facets)

    def lie_on_facets(self, names: Any) -> bool:
        """Tell whether one or several sets of one kind are boundary parts. Names that fit both kinds are refused."""
        listed = as_list(names)
        in_cells, on_facets = (all(self.knows(name, kind) for name in listed) for kind in (False, True))
        if in_cells and on_facets and listed and listed != ["domain"]:
            if _spelled(listed[0]) in self._parts(False).unusable:
                return False  # taking it gives the reason
            raise InputError(
                f"{listed[0]!r} is both a region and a boundary part. Give the one that you mean a new name, as in "
                f"[regions] or [boundaries] new = {json.dumps(listed[:1], ensure_ascii=False)}"
            )
        return not in_cells and any(self.knows(name, True) and not self.knows(name, False) for name in listed)

    def named(self, names: Any) -> list[tuple[str, Subset]]:
        """Return each of one or several sets, which may be regions or boundary parts, with its name."""
        listed = names if isinstance(names, list) and names else [names]
        return [(_spelled(name), self.subset(name, self.lie_on_facets(name))) for name in listed]

    def on_support(
        self, key: str, value: Any, read: Callable[[Any], Expr], support: Subset | None, fallback: Expr | None
    ) -> Piecewise:
        """Read a datum that is needed on a set only. On facets it goes by boundary part, or by the region behind."""
        if support is None:
            for item in value.values() if isinstance(value, dict) else [value]:
                read(item)
            raise AlreadyReported
        names = [name for name in value if name != "default"] if isinstance(value, dict) else []
        is_by_region = any(self.knows(name, False) for name in names)
        on_facets = support.on_facets and (not is_by_region or self.lie_on_facets(names))
        needed = support.labels if on_facets == support.on_facets else None
        return Piecewise(tuple(self.by_label(key, value, read, on_facets, fallback, needed)), on_facets)

    def table(self, key: str, value: Any, read: Callable[[Any], T], on_facets: bool) -> tuple[dict[int, T], T | None]:
        """Read a table into its values by label, and its default. A single value is the default."""
        if not isinstance(value, dict):
            return {}, read(value)
        found: dict[int, tuple[str, Any]] = {}
        default, failed = None, False
        for name, item in value.items():
            entry = self._reader.attempt(f"{key}.{name}", read, item)
            if name == "default":
                default = entry
                failed |= entry is None
                continue
            subset = self._reader.attempt(key, self.subset, name, on_facets)
            if entry is None or subset is None:
                failed = True
                continue
            for label in subset.labels:
                other, earlier = found.setdefault(label, (name, entry))
                if earlier != entry:
                    self._reader.note(key, f"{other!r} and {name!r} overlap, and have different values")
                    failed = True
        if failed:
            raise AlreadyReported
        if default is not None and self.mesh is not None:
            _require_a_clear_default(self._parts(on_facets), set(found))
        return {label: entry for label, (_, entry) in found.items()}, default

    def by_label(
        self,
        key: str,
        value: Any,
        read: Callable[[Any], T],
        on_facets: bool,
        fallback: T | None,
        needed: frozenset[int] | None = None,
    ) -> list[T]:
        """Read a table into a value for every label. Those that are not `needed` repeat one that is."""
        values, default = self.table(key, value, read, on_facets)
        default = fallback if default is None else default
        parts = self._parts(on_facets)
        wanted = range(parts.count) if needed is None else sorted(needed)
        chosen = {label: values.get(label, default) for label in wanted}
        if missing := {label for label, entry in chosen.items() if entry is None}:
            names = [repr(name) for name, labels in parts.named.items() if labels and labels <= missing]
            lacking = ", ".join(names[:5]) or "a part of the mesh"
            raise InputError(f"no value is given for {lacking}; add one, or a `default`")
        complete = {label: entry for label, entry in chosen.items() if entry is not None}
        return [complete.get(label, complete[wanted[0]]) for label in range(parts.count)]


def _require_a_clear_default(parts: Parts, given: set[int]) -> None:
    if (group := parts.named.get("default")) and group != set(range(parts.count)) - given:
        raise InputError(
            "`default` could mean all the rest, or the mesh's group of that name; name each set, and that one by its id"
        )


def unions(subsets: Iterable[Subset]) -> tuple[Subset, ...]:
    """Return the union of the sets of cells, and that of the sets of facets, leaving out an empty one."""
    listed = list(subsets)
    found = (
        Subset(frozenset[int]().union(*(each.labels for each in listed if each.on_facets == kind)), kind)
        for kind in (False, True)
    )
    return tuple(subset for subset in found if subset.labels)


def _spelled(name: Any) -> str:
    return unicodedata.normalize("NFC", str(name))

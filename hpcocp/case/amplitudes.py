"""The table `control.amplitudes`, and what is found once of its profiles. All collective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.amplitudes.gram import gram_and_convexities
from hpcocp.bounds.amplitudes.profile_integrals import ACCURACY, DEGREE, normalised, profile_norms, unit_usages
from hpcocp.case.budgets import (
    LARGEST_CONTROL,
    have_usable_weights,
    out_of_reach,
    read_budgets,
    read_limits,
    usable_size,
)
from hpcocp.case.control_cost import read_place, with_checked_cost
from hpcocp.case.document import AMPLITUDE_KEYS
from hpcocp.case.reader import Entry, Reader, first_few, flag
from hpcocp.case.sets import DOMAIN, NamedSets, unions
from hpcocp.discretisation.geometry import Geometry
from hpcocp.errors import InputError
from hpcocp.expressions.expression import ZERO, constant
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import on_root
from hpcocp.problem.amplitudes import Amplitude, Amplitudes, Enclosed, Profiles
from hpcocp.problem.constraints import BudgetLimit
from hpcocp.problem.control import Control
from hpcocp.problem.data import Formula, Piecewise, Subset, on_mesh
from hpcocp.quadrature.simplices import Simplices
from hpcocp.solvers.amplitudes.feasibility import interior_point, is_admissible

MOST_AMPLITUDES = 1000


@dataclass(frozen=True)
class AmplitudeInput:
    """The amplitudes as they are written, before the checks that need integrals."""

    members: tuple[Amplitude, ...]
    places: tuple[Control, ...]
    constraints: tuple[BudgetLimit, ...]


def read_amplitudes(reader: Reader, sets: NamedSets) -> AmplitudeInput | None:
    for key in ("on", "lower", "upper", "radius"):
        if key in reader.section("control"):
            hint = "" if key == "radius" else "; each amplitude has its own"
            reader.note(f"control.{key}", f"this does not go with control.amplitudes{hint}")
    example = 'heater = { on = "coil", lower = 0, upper = 100 }'
    entries = reader.entries("control.amplitudes", AMPLITUDE_KEYS, MOST_AMPLITUDES, example)
    if entries == {}:
        reader.note("control.amplitudes", f"expected at least one entry, such as {example}")
    named = {name: entry.get("on", sets.named, DOMAIN) for name, entry in (entries or {}).items()}
    members = [_read_member(name, entry, named[name]) for name, entry in (entries or {}).items()]

    all_sets = dict(each for listed in named.values() for each in listed or ())
    supports = unions(all_sets.values()) if named and all(named.values()) else None
    by_kind: list[Any] = [
        [each for each in all_sets.items() if each[1].on_facets == support.on_facets] for support in supports or ()
    ]
    places = [
        read_place(reader, sets, each, for_amplitudes=True, may_vanish=True, shared=len(by_kind) > 1)
        for each in by_kind or [None]
    ]
    budgets = read_budgets(reader, sets, supports)
    if not (all(members) and all(places)) or budgets is None:
        return None
    return AmplitudeInput(tuple(filter(None, members)), tuple(filter(None, places)), budgets)


def no_amplitudes(mesh: Mesh) -> Amplitudes:
    """Return the control of a case that is only evaluated."""
    zero, lower, upper = (Piecewise((constant(each),) * mesh.regions.count) for each in (0, -math.inf, math.inf))
    place = Control(Subset.whole(mesh), (), lower, upper, (), zero, Formula(ZERO), zero)
    vector, matrix = np.zeros(0), np.zeros((0, 0))
    return Amplitudes((), (place,), (), Enclosed(matrix, matrix), np.zeros((1, 0)), vector, matrix, vector, vector)


def _read_member(name: str, entry: Entry, named: Sequence[tuple[str, Subset]] | None) -> Amplitude | None:
    reader = entry.reader
    profile = entry.get("profile", reader.expression, 1)
    is_normalised = entry.get("normalised", flag, False)
    limits, price = read_limits(entry), entry.get("price", reader.moderate, 0)
    if name == "default":
        reader.note(entry.key, "this name is taken: in `certify` it stands for all amplitudes that are not named")
    elif named and profile and limits and is_normalised is not None and price is not None:
        return Amplitude(name, unions(subset for _, subset in named), profile, *limits, is_normalised, price)
    return None


def checked_amplitudes(reader: Reader, geometry: Geometry, written: AmplitudeInput) -> Amplitudes | None:
    """Check the amplitudes, and integrate their profiles. Return None if they cannot be used."""
    checked_places = [with_checked_cost(reader, geometry, place, may_vanish=True) for place in written.places]
    checked_members = [_checked_member(reader, geometry, member) for member in written.members]
    if not (all(checked_places) and all(checked_members)):
        return None
    members, places = tuple(filter(None, checked_members)), tuple(filter(None, checked_places))
    profiles = Profiles(members, places, geometry)
    if not have_usable_weights(reader, profiles.places, written.constraints, geometry.mesh):
        return None
    norms = profile_norms(profiles)
    usages = unit_usages(profiles, written.constraints, geometry.mesh)
    bounded = np.array([member.is_bounded for member in members])
    gram, convexities = gram_and_convexities(profiles, bounded)
    targets = [place.alpha * place.target for place in profiles.places]
    pull = profiles.tested(targets, range(len(members)), ACCURACY, 0.0, DEGREE).centre
    amplitudes = Amplitudes(members, places, written.constraints, usages, norms, convexities, gram, pull, np.zeros(0))
    interior, limiting = on_root(geometry.mesh.comm, partial(interior_point, amplitudes))
    usable = [_can_be_certified(reader, amplitudes), _leave_room(reader, amplitudes, interior, limiting)]
    return replace(amplitudes, interior=interior) if all(usable) else None


def _checked_member(reader: Reader, geometry: Geometry, member: Amplitude) -> Amplitude | None:
    key, mesh = f"{member.key}.profile", geometry.mesh
    parts = [Simplices.of(mesh, geometry.watch, subset.mask(mesh)) for subset in member.subsets]
    profile = on_mesh(member.profile, mesh)
    if not all(reader.is_integrable(key, simplices, profile) for simplices in parts):
        return None

    def checked() -> Amplitude:
        size = usable_size([(each, profile) for each in parts], "the amplitude's bounds")
        if not size:
            raise InputError("it is zero on its set")
        scaled = normalised(member, profile, parts) if member.normalised else member
        if max(member.lower, -member.upper) * abs(scaled.scale) * size > LARGEST_CONTROL:
            raise InputError(
                f"with the amplitude's bounds it gives a control beyond {LARGEST_CONTROL:g}; use other units"
            )
        return scaled

    return reader.attempt(key, checked)


def _can_be_certified(reader: Reader, amplitudes: Amplitudes) -> bool:
    """Tell whether α or its two bounds hold each amplitude, which keeps the lower bound finite."""
    loose = [
        i for i, member in enumerate(amplitudes.members) if not (member.is_bounded or amplitudes.convexities[i] > 0)
    ]
    unpriced = [i for i in loose if not amplitudes.gram[i, i] > 0]
    for index in unpriced:
        reader.note(
            amplitudes.members[index].key,
            "where cost.alpha is 0, an amplitude needs both `lower` and `upper`, or no bound can be certified",
        )
    if loose and not unpriced:
        names = first_few([repr(amplitudes.members[index].name) for index in loose], 5)
        reader.note(
            "control.amplitudes",
            f"the profiles cannot be shown to be independent, so these need both `lower` and `upper`: {names}",
        )
    return not loose


def _leave_room(reader: Reader, amplitudes: Amplitudes, interior: Floats, limiting: Sequence[int]) -> bool:
    if is_admissible(amplitudes, interior):
        return True
    lower, upper = amplitudes.box
    for constraint, units in zip(amplitudes.constraints, amplitudes.unit_usages.centre, strict=True):
        cheapest = np.select([units > 0, units < 0], [lower, upper])
        if units @ cheapest > constraint.limit.upper + rounding.AGREEMENT * np.abs(units) @ np.abs(cheapest):
            reader.note(constraint.key, out_of_reach(constraint, units @ cheapest, "the amplitudes' bounds"))
            return False
    keys = " and ".join(amplitudes.constraints[index].key for index in limiting)
    reader.note(
        "control.budgets", f"no amplitudes can be shown to keep {keys}: the admissible set is empty, or leaves no room"
    )
    return False

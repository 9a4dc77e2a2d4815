"""What a problem would solve, in words."""

from collections.abc import Iterable, Mapping

import numpy as np

from hpcocp import rounding
from hpcocp.adaptivity.degree import first_degree
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.mesh.location import describe_point
from hpcocp.mesh.mesh import INTERIOR, Parts
from hpcocp.mesh.refinement import count_unknowns
from hpcocp.parallel.collective import largest, reduced, smallest
from hpcocp.parallel.watch import Watch
from hpcocp.presentation.wording import assumption_lines, warning_lines
from hpcocp.problem.control import Control
from hpcocp.problem.data import Piecewise, Subset, on_mesh
from hpcocp.problem.problem import Problem
from hpcocp.problem.terms.term import Norm, Term
from hpcocp.quadrature.simplices import Simplices

SAMPLES_PER_EDGE = 5


def set_measures(problem: Problem, on_facets: bool) -> np.ndarray:
    """The measure of each label. Collective."""
    parts = problem.mesh.boundaries if on_facets else problem.mesh.regions
    simplices = Simplices.of(problem.mesh, Watch(problem.comm), parts.labels != INTERIOR)
    return reduced(
        problem.comm, np.bincount(simplices.pick(parts.labels), simplices.measures, parts.count).astype(float)
    )


def describe_problem(problem: Problem) -> list[str]:
    """Collective."""
    mesh, settings = problem.mesh, problem.settings
    kind = "triangles" if mesh.dimension == 2 else "tetrahedra"
    unknowns = count_unknowns(mesh, degree := first_degree(mesh, settings))
    rising = ", which may rise" * (settings.degree_is_free and settings.has_tolerance)
    lines = [f"Mesh: {mesh.global_cells} {kind}; {unknowns} unknowns at degree {degree}{rising}.", _extent(problem)]
    for title, parts, on_facets in (("Regions", mesh.regions, False), ("Boundary parts", mesh.boundaries, True)):
        measures, sets = set_measures(problem, on_facets), _with_ids(_usable(parts))
        if len(sets) > 1 and (rest := frozenset(range(parts.count)).difference(*list(sets.values())[1:])):
            sets["(in no named set)"] = rest
        lines.append(f"{title}, with their {('length', 'area', 'volume')[mesh.dimension - 1 - on_facets]}:")
        width = max(map(len, sets))
        for name, labels in sets.items():
            roles = _roles(problem, labels, on_facets) if labels else ["empty" + ", or inside the domain" * on_facets]
            lines.append(f"  {name:{width}}  {measures[list(labels)].sum():<14.9g}  {'; '.join(roles)}".rstrip())
        unusable = [f"{name!r} cannot be used: {reason}." for name, reason in parts.unusable.items()]
        lines += [line for line in unusable if line not in lines]

    lines += _walls(problem)
    lines += _control(problem) + _cost(problem)
    goals = [
        f"{value:g}{unit}"
        for value, unit in ((settings.tolerance, " of the cost"), (settings.absolute_tolerance, ""))
        if value
    ]
    plan = f"{settings.refinement} refinement to a gap of {' or '.join(goals)}, within {settings.max_dofs} unknowns"
    return [
        *lines,
        f"Solver: {settings.method}, with the {settings.bound} bound; {plan if goals else 'no refinement'}.",
        *assumption_lines(problem.assumptions),
        *warning_lines(problem.warnings),
    ]


def _control(problem: Problem) -> list[str]:
    control = problem.control
    has_box = isinstance(control, Control) and control.has_box
    limits = ["a box"] * has_box + [constraint.describe() for constraint in control.constraints]
    within = "within " + " and ".join(limits)
    if isinstance(control, Control):
        place = "on the boundary" if control.support.on_facets else "distributed"
        return [f"Control: {place}, {within if limits else 'without constraints'}."]
    width = max(len(member.name) for member in control.members)
    return [
        f"Control: {len(control.members)} amplitude(s){', ' + within if limits else ''}:",
        *(
            f"  {member.name:{width}}  from {member.lower:g} to {member.upper:g}, on {_sets(problem, member.subsets)}"
            + (f"; its profile is divided by {1 / member.scale:.6g}" if member.normalised else "")
            for member in control.members
        ),
    ]


def _cost(problem: Problem) -> list[str]:
    def values(data: Iterable[Piecewise]) -> str:
        distinct = {value for datum in data for value in datum.values}
        if not all(value.is_constant for value in distinct):
            return "that varies"
        return "= " + ", ".join(f"{number:g}" for number in sorted(value.value for value in distinct))

    def described(term: Term) -> str:
        if term.is_plain:
            return term.describe()
        weight = "" if term.weight.is_one else f" with a weight {values([term.weight.values])}"
        return f"{term.describe()} ({term.label}, on {_sets(problem, [term.weight.subset])}{weight})"

    places = problem.control.places
    sparsity = "" if places[0].sparsity.is_zero else f", and an L¹ term with β {values([places[0].sparsity])}"
    alpha = values(place.alpha for place in places)
    return [f"Cost: {', plus '.join(map(described, problem.cost))}, with α {alpha}{sparsity}."]


def _sets(problem: Problem, subsets: Iterable[Subset]) -> str:
    parts = {False: problem.mesh.regions, True: problem.mesh.boundaries}
    return ", ".join(_names_of(set(subset.labels), _with_ids(_usable(parts[subset.on_facets]))) for subset in subsets)


def _extent(problem: Problem) -> str:
    least, most = problem.mesh.extent()
    sizes = " × ".join(f"{size:.6g}" for size in most - least)
    scaled = f", after scaling by {problem.scale:g}" * (problem.scale != 1)
    return f"Extent: {sizes}, from {describe_point(least)} to {describe_point(most)}{scaled}."


def _walls(problem: Problem) -> list[str]:
    """One line for each different condition, with the sets that have it."""
    mesh, state = problem.mesh, problem.state
    walls: dict[tuple[Expr, ...], set[int]] = {}
    for label in range(mesh.boundaries.count):
        given = (
            (state.dirichlet,)
            if label in state.dirichlet_boundary.labels
            else (state.neumann, state.operator.robin, state.ambient)
        )
        walls.setdefault(tuple(datum.values[label] for datum in given), set()).add(label)
    rows = []
    for data, labels in walls.items():
        facets = Simplices.of(mesh, Watch(problem.comm), mesh.boundaries.mask(frozenset(labels)))
        condition = _condition(facets, *(on_mesh(each, mesh) for each in data))
        rows.append((condition, _names_of(labels, _with_ids(_usable(mesh.boundaries)))))
    width = max(len(names) for _, names in rows)
    return ["Walls:", *(f"  {names:{width}}  {condition}" for condition, names in sorted(rows))]


def _names_of(labels: set[int], named: Mapping[str, frozenset[int]]) -> str:
    """The largest named sets that make them up."""
    names, covered = [], set[int]()
    for name, members in sorted(named.items(), key=lambda item: -len(item[1])):
        if members <= labels and not members <= covered:
            names.append(name)
            covered |= members
    return ", ".join(names + ["the rest"] * (covered != labels))


def _condition(facets: Simplices, value: Expr, coefficient: Expr | None = None, ambient: Expr = ZERO) -> str:
    if coefficient is None:
        return f"Dirichlet: y = {_span(facets, value)}"
    inflow = f"g = {_span(facets, value)}"
    if coefficient is ZERO:
        return "insulated" if value is ZERO else f"Neumann: {inflow}"
    robin = f"Robin: h = {_span(facets, coefficient)}, ambient = {_span(facets, ambient)}"
    return robin if value is ZERO else f"{robin}, {inflow}"


def _span(facets: Simplices, datum: Expr) -> str:
    """Its value, or the range of some samples."""
    if datum.is_constant:
        return f"{datum.value:.6g}"
    samples = facets.sample([datum], bernstein.nodes(facets.dimension, SAMPLES_PER_EDGE - 1))
    samples = samples[np.isfinite(samples)]
    least, most = smallest(facets.comm, samples), largest(facets.comm, samples)
    noise = rounding.AGREEMENT * max(abs(least), abs(most))
    return " to ".join(dict.fromkeys(f"{end if abs(end) > noise else 0:.4g}" for end in (least, most)))


def _usable(parts: Parts) -> dict[str, frozenset[int]]:
    """The first set is the whole, whatever else has its name."""
    whole = next(iter(parts.named), None)
    return {name: labels for name, labels in parts.named.items() if name == whole or name not in parts.unusable}


def _with_ids(named: Mapping[str, frozenset[int]]) -> dict[str, frozenset[int]]:
    """A physical group is known by its id, and then by its name. List it once."""
    sets: dict[str, frozenset[int]] = {}
    for name, labels in named.items():
        if (last := next(reversed(sets), "")).isdigit() and not name.isdigit() and sets[last] == labels:
            del sets[last]
            name = f"{name} ({last})"
        sets[name] = labels
    return sets


def _roles(problem: Problem, labels: frozenset[int], on_facets: bool) -> list[str]:
    if on_facets:
        held = problem.state.dirichlet_boundary.labels
        robin = problem.state.operator.robin.support.labels
        neumann = labels - held - robin
        insulated = neumann - problem.state.neumann.support.labels
        roles = {"Dirichlet": held, "Robin": robin, "Neumann": neumann - insulated, "Neumann 0 (insulated)": insulated}
    else:
        roles = {"reaction": problem.state.operator.reaction.support.labels}
    for observed in (
        term.weight.subset for term in problem.cost if term.norm is not Norm.ENERGY or not term.weight.everywhere
    ):
        if observed.on_facets == on_facets:
            roles["observed"] = roles.get("observed", frozenset()) | observed.labels
    for support in (place.support for place in problem.control.places):
        if support.on_facets == on_facets:
            roles["control"] = support.labels
    return [role if labels <= members else f"partly {role}" for role, members in roles.items() if labels & members]

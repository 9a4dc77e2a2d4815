"""What a problem would solve, in words."""

import math
from collections.abc import Iterable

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
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.control import Control
from hpcocp.problem.cost_terms.term import Norm, Term
from hpcocp.problem.data import Piecewise, Subset, on_mesh
from hpcocp.problem.outputs import Flow, Output, Sensor
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import true_measures
from hpcocp.quadrature.simplices import Simplices

SAMPLES_PER_EDGE = 5
MOST_OUTPUTS = 40  # that are listed
_MEASURES = {1: "length", 2: "area", 3: "volume"}


def set_measures(problem: Problem, on_facets: bool) -> np.ndarray:
    """Return the measure of each label of the boundary, or of the regions. Collective."""
    parts = _parts(problem, on_facets)
    simplices = Simplices.of(problem.mesh, Watch(problem.comm), parts.labels != INTERIOR)
    measures = np.bincount(simplices.pick(parts.labels), true_measures(simplices), parts.count)
    return reduced(problem.comm, measures.astype(float))


SAMPLED_DIGITS = 4


def describe_problem(problem: Problem) -> list[str]:
    """Return the lines that the command `check` prints. Collective."""
    # A name that is unusable both as a region and as a boundary part is mentioned once.
    remarks = _unusable(problem.mesh.regions)
    return [
        _mesh(problem),
        _extent(problem),
        *_set_table(problem, on_facets=False),
        *remarks,
        *_set_table(problem, on_facets=True),
        *(remark for remark in _unusable(problem.mesh.boundaries) if remark not in remarks),
        *_walls(problem),
        *(
            ["There is no control, so the outputs are only evaluated."]
            if problem.is_evaluated
            else [*_control(problem), _cost(problem)]
        ),
        *_outputs(problem),
        _solver(problem),
        *assumption_lines(problem.assumptions),
        *warning_lines(problem.warnings),
    ]


def _mesh(problem: Problem) -> str:
    mesh, settings = problem.mesh, problem.settings
    kind = "triangles" if mesh.dimension == 2 else "tetrahedra"
    if mesh.curved is not None:
        kind += (
            f", {problem.comm.allreduce(len(mesh.curved.straight))} of them curved, with degree {mesh.curved.degree}"
        )
    degree = first_degree(problem, mesh)
    rising = ", which may rise" if settings.degree_is_free and settings.has_tolerance else ""
    return f"Mesh: {mesh.global_cells} {kind}; {count_unknowns(mesh, degree)} unknowns at degree {degree}{rising}."


def _set_table(problem: Problem, on_facets: bool) -> list[str]:
    parts = _parts(problem, on_facets)
    measures = set_measures(problem, on_facets)
    sets = _named_sets(parts)
    if len(sets) > 1 and (rest := frozenset(range(parts.count)).difference(*list(sets.values())[1:])):
        sets["(in no named set)"] = rest
    if on_facets:
        lines = [f"Boundary parts, with their {_MEASURES[problem.mesh.dimension - 1]}:"]
    else:
        lines = [f"Regions, with their {_MEASURES[problem.mesh.dimension]}:"]
    width = max(map(len, sets))
    empty = "empty, or inside the domain" if on_facets else "empty"
    for name, labels in sets.items():
        roles = "; ".join(_roles(problem, labels, on_facets)) if labels else empty
        lines.append(f"  {name:{width}}  {measures[list(labels)].sum():<14.9g}  {roles}".rstrip())
    return lines


def _unusable(parts: Parts) -> list[str]:
    return [f"{name!r} cannot be used: {reason}." for name, reason in parts.unusable.items()]


def _solver(problem: Problem) -> str:
    settings = problem.settings
    what = "each output" if problem.is_evaluated else "the cost"
    goals = [f"{settings.tolerance:g} of {what}"] if settings.tolerance else []
    if settings.absolute_tolerance:
        goals.append(f"{settings.absolute_tolerance:g}")
    aims = [f"a gap of {' or '.join(goals)}"] if goals else []
    aims += ["the outputs' tolerances"] if settings.outputs_have_tolerances else []
    plan = f"{settings.refinement} refinement to {' and to '.join(aims)}, within {settings.max_dofs} unknowns"
    return f"Solver: {settings.method}, with the {settings.bound} bound; {plan if aims else 'no refinement'}."


def _control(problem: Problem) -> list[str]:
    control = problem.control
    limits = [constraint.describe() for constraint in control.constraints]
    if isinstance(control, Control) and control.has_box:
        limits.insert(0, "a box")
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
            + (f"; its price is {member.price:g}" if member.price else "")
            for member in control.members
        ),
    ]


def _cost(problem: Problem) -> str:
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

    control, places = problem.control, problem.control.places
    sparsity = "" if places[0].sparsity.is_zero else f", and an L¹ term with β {values([places[0].sparsity])}"
    alpha = values(place.alpha for place in places)
    parts = list(map(described, problem.cost))
    parts += ["the outputs' targets and prices"] if any(output.has_cost for output in problem.outputs) else []
    parts += ["the amplitudes' prices"] if isinstance(control, Amplitudes) and control.prices.any() else []
    return f"Cost: {', plus '.join(parts) or 'that of the control alone'}, with α {alpha}{sparsity}."


def _outputs(problem: Problem) -> list[str]:
    shown = problem.outputs[:MOST_OUTPUTS]
    if not shown:
        return []
    width, more = max(len(output.name) for output in shown), len(problem.outputs) - len(shown)
    lines = [f"  {output.name:{width}}  {'; '.join(_facts_of(problem, output))}" for output in shown]
    return ["Outputs:", *lines, *([f"  and {more} more"] if more else [])]


def _facts_of(problem: Problem, output: Output) -> list[str]:
    quantity = output.quantity
    if isinstance(quantity, Sensor):
        facts = [f"a sensor of radius {quantity.radius:g} at {describe_point(np.array(quantity.centre))}"]
    else:
        what = "the flow out through" if isinstance(quantity, Flow) else f"the {quantity.kind} on"
        facts = [f"{what} {_sets(problem, [quantity.subset])}"]
    facts += [f"at least {output.lower:g}"] if math.isfinite(output.lower) else []
    facts += [f"at most {output.upper:g}"] if math.isfinite(output.upper) else []
    facts += [f"target {output.target:g}, with the weight {output.weight:g}"] if output.target is not None else []
    others = {"noise": output.noise, "price": output.price, "tolerance": output.tolerance}
    return facts + [f"{key} {value:g}" for key, value in others.items() if value]


def _parts(problem: Problem, on_facets: bool) -> Parts:
    return problem.mesh.boundaries if on_facets else problem.mesh.regions


def _sets(problem: Problem, subsets: Iterable[Subset]) -> str:
    return ", ".join(_names_of(set(subset.labels), _parts(problem, subset.on_facets)) for subset in subsets)


def _extent(problem: Problem) -> str:
    least, most = problem.mesh.extent()
    sizes = most - least
    if problem.mesh.curved is not None:  # whose extent is sampled
        digits = SAMPLED_DIGITS - 1 - np.floor(np.log10(sizes)).astype(int)
        least, most, sizes = (np.array(list(map(round, each, digits))) for each in (least, most, sizes))
    lengths = " × ".join(f"{size:.6g}" for size in sizes)
    scaled = f", after scaling by {problem.scale:g}" if problem.scale != 1 else ""
    return f"Extent: {lengths}, from {describe_point(least)} to {describe_point(most)}{scaled}."


def _walls(problem: Problem) -> list[str]:
    """Return a line for each different boundary condition, with the sets that have it."""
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
        rows.append((condition, _names_of(labels, mesh.boundaries)))
    width = max(len(names) for _, names in rows)
    return ["Walls:", *(f"  {names:{width}}  {condition}" for condition, names in sorted(rows))]


def _names_of(labels: set[int], parts: Parts) -> str:
    """List the largest named sets that make up `labels`."""
    names = []
    covered: set[int] = set()
    for name, members in sorted(_named_sets(parts).items(), key=lambda item: -len(item[1])):
        if members <= labels and not members <= covered:
            names.append(name)
            covered |= members
    return ", ".join(names if covered == labels else [*names, "the rest"])


def _condition(facets: Simplices, value: Expr, coefficient: Expr | None = None, ambient: Expr = ZERO) -> str:
    if coefficient is None:
        return f"Dirichlet: y = {_span(facets, value)}"
    inflow = f"g = {_span(facets, value)}"
    if coefficient is ZERO:
        return "insulated" if value is ZERO else f"Neumann: {inflow}"
    robin = f"Robin: h = {_span(facets, coefficient)}, ambient = {_span(facets, ambient)}"
    return robin if value is ZERO else f"{robin}, {inflow}"


def _span(facets: Simplices, datum: Expr) -> str:
    """Write a datum's value, or the range of some samples of it."""
    if datum.is_constant:
        return f"{datum.value:.6g}"
    samples = facets.sample([datum], bernstein.nodes(facets.dimension, SAMPLES_PER_EDGE - 1))
    samples = samples[np.isfinite(samples)]
    least, most = smallest(facets.comm, samples), largest(facets.comm, samples)
    noise = rounding.AGREEMENT * max(abs(least), abs(most))
    return " to ".join(dict.fromkeys(f"{end if abs(end) > noise else 0:.4g}" for end in (least, most)))


def _named_sets(parts: Parts) -> dict[str, frozenset[int]]:
    """Return the usable sets by name. A physical group, known by its id and then by its name, is listed once."""
    sets: dict[str, frozenset[int]] = {}
    for name, labels in parts.named.items():
        if sets and name in parts.unusable:  # the first set is the whole, whatever else has its name
            continue
        if (last := next(reversed(sets), "")).isdigit() and not name.isdigit() and sets[last] == labels:
            del sets[last]
            name = f"{name} ({last})"
        sets[name] = labels
    return sets


def _roles(problem: Problem, labels: frozenset[int], on_facets: bool) -> list[str]:
    if on_facets:
        dirichlet = problem.state.dirichlet_boundary.labels
        robin = problem.state.operator.robin.support.labels
        neumann = labels - dirichlet - robin
        heated = neumann & problem.state.neumann.support.labels
        roles = {"Dirichlet": dirichlet, "Robin": robin, "Neumann": heated, "Neumann 0 (insulated)": neumann - heated}
    else:
        roles = {"reaction": problem.state.operator.reaction.support.labels}
    for term in problem.cost:
        observed = term.weight.subset
        if observed.on_facets == on_facets and not (term.norm is Norm.ENERGY and term.weight.everywhere):
            roles["observed"] = roles.get("observed", frozenset()) | observed.labels
    for place in () if problem.is_evaluated else problem.control.places:
        if place.support.on_facets == on_facets:
            roles["control"] = place.support.labels
    return [role if labels <= members else f"partly {role}" for role, members in roles.items() if labels & members]

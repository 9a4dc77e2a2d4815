"""What a problem would solve, in words."""

from collections.abc import Mapping

import numpy as np

from hpcocp.mesh.mesh import INTERIOR
from hpcocp.mesh.refinement import count_unknowns
from hpcocp.parallel.collective import reduced
from hpcocp.parallel.watch import Watch
from hpcocp.presentation.wording import assumption_lines
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.simplices import Simplices


def set_measures(problem: Problem, on_facets: bool) -> np.ndarray:
    """The measure of each label. Collective."""
    parts = problem.mesh.boundaries if on_facets else problem.mesh.regions
    simplices = Simplices.of(problem.mesh, Watch(problem.comm), parts.labels != INTERIOR)
    return reduced(
        problem.comm, np.bincount(simplices.pick(parts.labels), simplices.measures, parts.count).astype(float)
    )


def describe_problem(problem: Problem) -> list[str]:
    """Collective."""
    mesh, settings, control = problem.mesh, problem.settings, problem.control
    kind = "triangles" if mesh.dimension == 2 else "tetrahedra"
    unknowns = count_unknowns(mesh, settings.degree)
    lines = [f"Mesh: {mesh.global_cells} {kind}; {unknowns} unknowns at degree {settings.degree}."]
    for title, parts, on_facets in (("Regions", mesh.regions, False), ("Boundary parts", mesh.boundaries, True)):
        measures, sets = set_measures(problem, on_facets), _with_ids(parts.named)
        if len(sets) > 1 and (rest := frozenset(range(parts.count)).difference(*list(sets.values())[1:])):
            sets["(in no named set)"] = rest
        lines.append(f"{title}, with their {('length', 'area', 'volume')[mesh.dimension - 1 - on_facets]}:")
        width = max(map(len, sets))
        for name, labels in sets.items():
            roles = _roles(problem, labels, on_facets) if labels else ["empty" + ", or inside the domain" * on_facets]
            lines.append(f"  {name:{width}}  {measures[list(labels)].sum():<14.9g}  {'; '.join(roles)}".rstrip())

    constraints = ["a box"] * control.has_box + [constraint.describe() for constraint in control.constraints]
    place = "on the boundary" if control.support.on_facets else "distributed"
    lines.append(
        f"Control: {place}, {'within ' + ' and '.join(constraints) if constraints else 'without constraints'}."
    )
    cost = ", plus ".join(term.describe() for term in problem.cost)
    lines.append(
        f"Cost: {cost}, with α = {', '.join(f'{a:g}' for a in sorted({a.value for a in control.alpha.values}))}."
    )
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
    ]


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
    roles = {}
    if on_facets:
        held, given = problem.state.held.labels, problem.state.neumann.values
        insulated = frozenset(i for i in labels - held if given[i].is_constant and given[i].value == 0)
        roles = {"Dirichlet": held, "Neumann": labels - held - insulated, "Neumann 0 (insulated)": insulated}
    for observed in (term.observed_set() for term in problem.cost):
        if observed is not None and observed.on_facets == on_facets:
            roles["observed"] = roles.get("observed", frozenset()) | observed.labels
    if problem.control.support.on_facets == on_facets:
        roles["control"] = problem.control.support.labels
    return [role if labels <= members else f"partly {role}" for role, members in roles.items() if labels & members]

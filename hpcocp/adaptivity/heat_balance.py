"""Where the heat of the computed state comes from, and where it goes. These are values, and no bounds. Collective."""

from typing import Any

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.cost.conclusions import Judgement
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.outputs.flows import WallFlow, facets_within
from hpcocp.discretisation.geometry import Measure
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.mesh.mesh import Parts
from hpcocp.parallel.collective import reduced, total
from hpcocp.problem.data import Subset
from hpcocp.quadrature.integrator import Purpose, integrate, relative
from hpcocp.quadrature.simplices import Simplices

ACCURACY, EFFORT = 1e-5, 0.2


def heat_balance(discrete: DiscreteProblem, judgement: Judgement) -> dict[str, Any]:
    """Return the heat that the source and the control bring, and that which the reaction and each wall take."""
    geometry, state, candidate = discrete.geometry, discrete.problem.state, judgement.candidate
    parts, absorbed = discrete.mesh.boundaries, discrete.form.absorbed(candidate.state)

    def integrals(simplices: Simplices, integrand: Expr) -> Floats:
        if integrand is ZERO:
            return np.zeros(len(simplices))
        return integrate(simplices, [integrand], relative(ACCURACY), 1, purpose=Purpose.SOLVER, effort=EFFORT)[0].values

    losses = integrals(geometry.neumann, (absorbed - discrete.data.load)[Measure.NEUMANN])
    by_label = reduced(
        discrete.comm, np.bincount(geometry.neumann.pick(parts.labels), losses, parts.count).astype(float)
    )
    open_labels = state.dirichlet_boundary.labels | state.operator.robin.support.labels | state.neumann.support.labels
    walls = {name: Subset(labels, True) for name, labels in _walls(parts).items() if labels & open_labels}
    through_dirichlet = _through_dirichlet(discrete, judgement, walls)
    return {
        "walls": {
            name: float(by_label[list(wall.labels)].sum()) + through_dirichlet.get(name, 0.0)
            for name, wall in walls.items()
        },
        "source": judgement.breakdown.source,
        "control": judgement.breakdown.integral,
        "reaction": total(discrete.comm, integrals(geometry.cells, absorbed[Measure.CELLS])),
    }


def _through_dirichlet(discrete: DiscreteProblem, judgement: Judgement, walls: dict[str, Subset]) -> dict[str, float]:
    """Test the residual with a function that is 1 on each wall. Where walls meet, they share the corner evenly."""
    form, candidate, held = discrete.form, judgement.candidate, discrete.problem.state.dirichlet_boundary.labels

    cutoffs = {
        name: discrete.linear.cutoff(facets_within(form.geometry, Measure.DIRICHLET, wall))
        for name, wall in walls.items()
        if wall.labels & held
    }
    sharing = np.maximum(sum(cutoffs.values()), 1)
    load, no_others = discrete.data.load + candidate.control.load, Subset(frozenset(), True)
    return {
        name: WallFlow(form, no_others, cutoff / sharing).about(candidate.state, load, ACCURACY, discrete.degree)
        for name, cutoff in cutoffs.items()
    }


def _walls(parts: Parts) -> dict[str, frozenset[int]]:
    """Divide the boundary by the smallest named set that holds each label. A name goes before an id."""
    usable = [(name, labels) for name, labels in parts.named.items() if name not in parts.unusable]
    walls, taken = {}, frozenset[int]()
    for name, labels in sorted(usable, key=lambda each: (len(each[1]), each[0] == "all", each[0].isdigit())):
        if own := labels - taken:
            walls[name if own == labels else "the rest" if name == "all" else f"the rest of {name}"] = own
            taken |= own
    if rest := frozenset(range(parts.count)) - taken:
        walls["the rest"] = rest
    return walls

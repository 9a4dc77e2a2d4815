"""The ε that stands in for α within a box. Any gives true bounds. All collective.

A large ε costs what the control lacks of reaching its bounds. With a small one, the adjoint's error hides more.
"""

import math
from collections.abc import Mapping

import numpy as np

from hpcocp.bounds.admit import LEAST_REGULARISATION
from hpcocp.bounds.certificate import Lift
from hpcocp.solvers.optimisation.control_quadrature import ControlQuadrature
from hpcocp.solvers.pde.assembly import LOAD_ACCURACY, Assembly
from hpcocp.solvers.pde.observation import AdjointLoad
from hpcocp.solvers.pde.output_loads import OutputLoads
from hpcocp.solvers.pde.state import DiscreteState

ROUGH_SOLVE = 1e-6
LONGEST_STEP = 100  # the most by which ε is multiplied or divided at a time
POWER = 2.5  # about that of ε in the ratio of the two parts of the gap
SLIGHT = 0.1  # of the rest of the gap: a part that is smaller counts as this much
WORTH_ANOTHER, MOST_TRIES = 4.0, 4  # a change of ε for which a level is solved again, and how often at most
NEXT_LEVEL = 0.5  # the share of ε that a finer mesh starts with


def first_regularisation(assembly: Assembly) -> float:
    """Guess ε from the adjoint of the box's middle, so that v̂ crosses the box within a part of a cell."""
    controls, space, outputs = assembly.controls, assembly.space, assembly.shared(OutputLoads)
    state = DiscreteState(assembly, assembly.discrete.liftings[Lift.BOUNDARY])
    middle = controls.integrand(0.5 * (controls.lower + controls.upper))
    with assembly.watch.phase("state"):
        load = assembly.load_vector(assembly.load(state.lifting.data.load + middle)) + state.boundary_load
        q = state.whole_state(assembly.poisson.solve(load, ROUGH_SOLVE))
        tracked, pressure = AdjointLoad.at(assembly, q, LOAD_ACCURACY), controls.sparsity
        if (slopes := outputs.slopes_at(outputs.values(q, assembly.discrete.data.load + middle))).any():
            tracked += outputs.load(slopes)
            pressure += abs(assembly.discrete.outputs.direct(slopes)[controls.measure])
        pressure += abs(
            space.function(space.gather(assembly.adjoint.poisson.solve(tracked.vector(assembly), ROUGH_SOLVE)))
        )
    points = ControlQuadrature(controls, assembly.degree)
    span = points.sample(controls.upper - controls.lower) + np.zeros((len(points.simplices), len(points.weights)))
    slope = points.integral(span, points.sample(pressure)) / (points.integral(span, span) or 1)
    return max(math.sqrt(assembly.resolution) * slope, LEAST_REGULARISATION) if slope else 1.0


def better_regularisation(epsilon: float, parts: Mapping[str, float]) -> float:
    """Return the ε that would balance the two parts of a gap that depend on it."""
    loss, hidden = parts.get("regularisation", 0.0), parts["other_controls"] + parts["control"]
    least = SLIGHT * (sum(parts.values()) - loss - hidden)
    ratio = (hidden + least) / (loss + least) if loss + least > 0 else LONGEST_STEP**POWER if hidden else 1.0
    return max(epsilon * float(np.clip(ratio ** (1 / POWER), 1 / LONGEST_STEP, LONGEST_STEP)), LEAST_REGULARISATION)


def is_worth_another(epsilon: float, better: float) -> bool:
    return max(better / epsilon, epsilon / better) > WORTH_ANOTHER

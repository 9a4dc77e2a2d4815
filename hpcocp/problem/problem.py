"""What is to be solved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcocp.expressions.expression import Expr
from hpcocp.mesh.given_grid import GivenGrid
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.shapes import Shape
from hpcocp.parallel.collective import Comm
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.control import Control
from hpcocp.problem.cost_terms.energy import EnergyTerm
from hpcocp.problem.cost_terms.term import Cost, Term
from hpcocp.problem.data import Subset
from hpcocp.problem.outputs import Output, Sensor
from hpcocp.problem.settings import Settings
from hpcocp.problem.state import StateEquation
from hpcocp.quadrature.interval import Interval


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked case on its first mesh. Make one with `load_problem` or `build_problem`.

    Only `comm` and `case` are public.
    """

    mesh: Mesh
    state: StateEquation
    control: Control | Amplitudes
    cost: Cost
    settings: Settings
    case: Mapping[str, Any]  # as given, with overrides applied
    definitions: Mapping[str, Expr]
    outputs: tuple[Output, ...] = ()
    labels: Mapping[str, str] = field(default_factory=dict)  # a title and units, for the verdict and the report
    shape: Shape | None = None  # if the mesh is a built-in one
    given_grid: GivenGrid | None = None  # the caller's dolfinx mesh, if its cells are those of `mesh`
    scale: float = 1.0  # by which the coordinates of its file were multiplied
    takes_curved_cells: bool = True  # or else those of the mesh, and of fields, are taken by their vertices
    folder: str | None = None  # absolute: where the relative paths of its case start
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()  # what the checks could not prove
    notes: tuple[str, ...] = ()  # how its data were read
    data: Mapping[str, Any] = field(default_factory=dict)  # the same, as the summary holds it
    sources: Mapping[str, Any] = field(default_factory=dict)  # the samples of the entries that are interpolated
    flawed: Mapping[str, tuple[Subset, ...]] = field(default_factory=dict)  # where each of the others cannot serve
    idle: Mapping[str, str] = field(default_factory=dict)  # names that overrides added in vain, with their refusals
    seconds: Mapping[str, float] = field(default_factory=dict)  # that building it took

    @property
    def comm(self) -> Comm:
        return self.mesh.comm

    @property
    def is_evaluated(self) -> bool:
        """Whether there is no control, so that a run only encloses the outputs."""
        return isinstance(self.control, Amplitudes) and not self.control.members

    @property
    def outputs_shape_the_optimum(self) -> bool:
        return any(output.shapes_the_optimum for output in self.outputs)

    @property
    def has_cost(self) -> bool:
        """Whether the cost may be other than zero."""
        has_own = any(not (place.alpha.is_zero and place.sparsity.is_zero) for place in self.control.places)
        has_prices = isinstance(self.control, Amplitudes) and bool(self.control.prices.any())
        return bool(self.cost) or has_own or has_prices or any(output.has_cost for output in self.outputs)

    @property
    def observed(self) -> dict[str, Subset]:
        """The set of each term by its label, and of each output but a sensor by its key."""
        on_sets = {each.key: each.quantity.subset for each in self.outputs if not isinstance(each.quantity, Sensor)}
        return on_sets | {term.label: term.weight.subset for term in self.cost}

    @property
    def least_cost(self) -> float:
        """A number below the cost of every control. Only prices can make that negative."""
        if any(output.price for output in self.outputs):
            return -math.inf
        if not isinstance(self.control, Amplitudes):
            return 0.0
        prices = self.control.prices
        cheapest = np.select([prices > 0, prices < 0], self.control.box)
        return self.control.cost(cheapest).lower if np.isfinite(cheapest).all() else -math.inf

    def allowed_width(self, output: Output, interval: Interval) -> float | None:
        """Return how wide an output's interval may be, or None if it has no tolerance."""
        if output.tolerance is None and (self.is_evaluated or not self.has_cost):
            return self.settings.allowed_width(interval.size)
        return output.tolerance

    @property
    def lone_term(self) -> Term | None:
        """The only term of the cost, if the control is a function. Some of those have sharper bounds of their own."""
        is_alone = len(self.cost) == 1 and not self.outputs_shape_the_optimum
        return self.cost[0] if is_alone and isinstance(self.control, Control) else None

    @property
    def has_energy_identity(self) -> bool:
        """Whether the adjoint is w(q − y^d), so that J(v) = Λ(v) + w|||e|||²."""
        is_energy_tracking = isinstance(self.lone_term, EnergyTerm)
        return is_energy_tracking and self.state.operator.has_only("conductivity", "reaction", "robin")

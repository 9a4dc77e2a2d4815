"""What is to be solved."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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
from hpcocp.problem.settings import Settings
from hpcocp.problem.state import StateEquation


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
    def lone_term(self) -> Term | None:
        """The only term of the cost, if the control is a function. Some of those have sharper bounds of their own."""
        return self.cost[0] if len(self.cost) == 1 and isinstance(self.control, Control) else None

    @property
    def has_energy_identity(self) -> bool:
        """Whether the adjoint is w(q − y^d), so that J(v) = Λ(v) + w|||e|||²."""
        is_energy_tracking = isinstance(self.lone_term, EnergyTerm)
        return is_energy_tracking and self.state.operator.has_only("conductivity", "reaction", "robin")

    @property
    def weighted_alpha(self) -> float:
        """α as it would be if the largest weight were 1. It only guides the solvers."""
        return self.control.smallest_alpha / (max(term.weight.maximum for term in self.cost) or 1.0)

"""What the bounds need to know of a term of the cost."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar

from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import Expr
from hpcocp.problem.cost_terms.weight import Weight
from hpcocp.problem.data import Datum, Digest, Subset
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form

OWN_LABEL, CONTROL_LABEL = "cost", "control"  # of the term in the section [cost] itself, and of the control's cost


class Norm(Enum):
    """The norms in which the judge can bound the state's error."""

    ENERGY = auto()
    L2 = auto()  # on Ω
    TRACE = auto()  # L² on the boundary


@dataclass(frozen=True)
class Term(ABC):
    """T(y) is the squared distance of Cy from a target t, or from a convex set whose nearest point is t.

    So T(q + e) − T(q) − 2(Cq − t, Ce) lies between 0 and ‖Ce‖², and is ‖Ce‖² for a target. C holds the weight's root.
    """

    label: str
    weight: Weight
    name: ClassVar[str]  # the value of `tracking`
    has_target: ClassVar[bool] = True

    @property
    @abstractmethod
    def norm(self) -> Norm:
        """‖Ce‖² is at most the largest weight times the square of this norm of e."""

    @abstractmethod
    def integrand(self, form: Form, state: Expr) -> Integrand:
        """Return the integrand of T(q)."""

    @abstractmethod
    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        """Return the functional z ↦ (Cq − t, Cz)."""

    @abstractmethod
    def target_digest(self) -> Digest: ...

    @abstractmethod
    def describe(self) -> str: ...

    @property
    def targets(self) -> tuple[Datum, ...]:
        """All data but the weight. Entries of `[data]` in them must cover the term's set."""
        return ()

    def misfit(self, geometry: Geometry, state: Expr) -> Expr | None:
        """Return what a picture shows of Cq − t."""
        return None

    @property
    def key(self) -> str:
        return OWN_LABEL if self.label == OWN_LABEL else f"cost.terms.{self.label}"

    @property
    def is_plain(self) -> bool:
        """Whether it is the term of [cost] itself, with no weight, and on all of Ω unless it is in L²."""
        return self.label == OWN_LABEL and self.weight.is_one and (self.weight.everywhere or self.norm is Norm.L2)

    def digest(self) -> Digest:
        weight = [self.label, self.weight.subset.digest(), self.weight.values.digest()]
        return self.target_digest() + ([] if self.is_plain else weight)

    @property
    def gradient_coercivity(self) -> float:
        """A w for which the term has a target, and ‖Ce‖² is at least w‖∇e‖²_A. It sharpens the lower bound."""
        return 0.0

    def product(self, form: Form, first: Expr, second: Expr) -> Integrand:
        """Return (C first, C second), if the term has a target. It sharpens the lower bound for amplitudes."""
        return Integrand()

    def l2_coercivity(self, subset: Subset) -> float:
        """Return a w for which the term has a target, and ‖Ce‖² is at least w‖e‖² in L² on the subset."""
        return 0.0

    def target_in_h1(self, geometry: Geometry) -> Expr | None:
        """Return a target that is proved to be in H¹, by which the state may be lifted. Collective."""
        return None


@dataclass(frozen=True)
class StateTracking(Term):
    """A term that compares the state with one function y^d, in some norm."""

    target: Datum

    @property
    def targets(self) -> tuple[Datum, ...]:
        return (self.target,)

    def misfit(self, geometry: Geometry, state: Expr) -> Expr:
        return state - self.target.on(geometry.mesh)


Cost = tuple[Term, ...]  # J(v) = Σ T_j(y(v)) + the control's own cost

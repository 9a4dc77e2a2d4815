"""What the bounds need to know of a term of the cost."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar

from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import Expr
from hpcocp.problem.data import Digest, Subset
from hpcocp.problem.functional import Density, Functional
from hpcocp.problem.operator import Form


class Norm(Enum):
    """The norms in which the judge can bound the state's error."""

    ENERGY = auto()
    L2 = auto()  # on Ω


class Term(ABC):
    """T(y) = ‖Cy − t‖², so that T(q + e) = T(q) + 2(Cq − t, Ce) + ‖Ce‖²."""

    name: ClassVar[str]  # the value of cost.tracking
    norm: ClassVar[Norm]  # ‖Ce‖ is at most this norm of e

    @abstractmethod
    def density(self, form: Form, state: Expr) -> Density:
        """T(q)"""

    @abstractmethod
    def adjoint_load(self, form: Form, state: Expr) -> Functional:
        """z ↦ (Cq − t, Cz)"""

    @abstractmethod
    def digest(self) -> Digest: ...

    @abstractmethod
    def describe(self) -> str: ...

    def other_digests(self) -> list[Digest]:
        """Those that the same text of a case may have had in an earlier release."""
        return []

    @property
    def holds_the_gradient(self) -> bool:
        """Whether ‖Ce‖ is at least ‖∇e‖_A. It sharpens the lower bound."""
        return False

    def observed_set(self) -> Subset | None:
        """A set on which ‖Ce‖ is at least the L² norm of e. It sharpens the lower bound."""
        return None

    def target_in_h1(self, geometry: Geometry) -> Expr | None:
        """A target that is proved to be in H¹, by which the state may be lifted. Collective."""
        return None


Cost = tuple[Term, ...]  # J(v) = Σ T_j(y(v)) + α‖v − u^d‖²

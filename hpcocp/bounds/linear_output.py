"""The bound on a linear output ℓ of an error. It is of order h^2k, and needs no constant of duality. All collective.

Let a(e, z) = ρ(z). The dual solution φ has a(z, φ) = ℓ(z). For any φ_h in V₀, whose residual has the majorant M_φ,

    ℓ(e) = a(e, φ_h) + a(e, φ − φ_h),   and so   |ℓ(e) − ρ(φ_h)| ≤ M_φ|||e|||
"""

from typing import NamedTuple

from hpcocp.bounds.admit import admit_response
from hpcocp.bounds.bound import Bound
from hpcocp.bounds.cell_shares import Estimate
from hpcocp.bounds.certificate import Solved
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.integrals import enclosed, size_of
from hpcocp.bounds.majorant.majorant import Majorant, majorant
from hpcocp.bounds.majorant.product import error_product
from hpcocp.expressions.expression import Expr
from hpcocp.problem.linear_functional import Functional
from hpcocp.problem.operator import Form
from hpcocp.quadrature.interval import Interval


class DualSolution(NamedTuple):
    function: Expr  # φ_h
    residual: Functional  # z ↦ ℓ(z) − a(z, φ_h)
    majorant: Majorant  # M_φ


class OutputError(NamedTuple):
    """ℓ(e) lies within `radius` of a number in `correction`."""

    correction: Interval  # holds ρ(φ_h)
    radius: Estimate  # M_φ|||e|||

    @property
    def size(self) -> Bound:
        """A bound on |ℓ(e)|."""
        return size_of(self.correction) + self.radius.value


def dual_solution(
    discrete: DiscreteProblem, form: Form, output: Functional, proposed: Solved, for_l2: bool = False
) -> DualSolution:
    """Admit a solver's φ_h and flux for the output ℓ, and find M_φ.

    `form` is that of the error: the problem's for the state's, and its adjoint for the adjoint's.
    """
    function, flux = admit_response(discrete, proposed)
    residual = form.adjoint.residual(output, function)
    return DualSolution(function, residual, majorant(discrete, residual, flux, for_l2=for_l2))


def output_error(
    discrete: DiscreteProblem, dual: DualSolution, residual: Functional, energy: Estimate, allowed: float
) -> OutputError:
    """Enclose ℓ(e), where e has this `residual` and |||e||| ≤ `energy`. The integrator may err by about `allowed`."""
    (correction,) = enclosed(discrete, [discrete.form.value(residual, dual.function)], allowed=allowed)
    return OutputError(correction, error_product(discrete, dual.majorant, energy))

"""A problem's outputs on one mesh. Each is O_k = ℓ_k(y) + (d_k, load), and only a flow has a d_k. All collective."""

from collections.abc import Sequence

import numpy as np

from hpcocp import rounding
from hpcocp.arrays import Floats
from hpcocp.bounds.outputs.flows import WallFlow
from hpcocp.bounds.outputs.means import Means
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.expressions.expression import ZERO, Expr
from hpcocp.problem.amplitudes import Enclosed
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.problem.operator import Form
from hpcocp.problem.outputs import Flow, Output
from hpcocp.quadrature.interval import Interval


class OutputFunctionals:
    """Arrays have an entry for each output. `slopes` are the factors γ_k of a sum of outputs."""

    def __init__(
        self, outputs: Sequence[Output], form: Form, space: Lagrange, degree: int, resolution: float, finer: float = 1.0
    ) -> None:
        """Prepare for functions up to `degree`, whose relative error in energy is about the `resolution`.

        The integrals are so many times `finer` than that calls for.
        """
        self._dimension, self._degree = form.geometry.dimension, degree
        self.means = Means(outputs, form.geometry, degree, resolution, finer)
        self.flows = {
            k: WallFlow.through(form, space, output.quantity.subset)
            for k, output in enumerate(outputs)
            if isinstance(output.quantity, Flow)
        }

    def of(self, function: Expr, load: Integrand) -> list[Interval]:
        """Enclose ℓ_k(function) + (d_k, load)."""
        centres, radii = self.means.of(function) if function is not ZERO else self._zeros()
        found = [Interval.outwards(c - r, c + r) for c, r in zip(centres.tolist(), radii.tolist(), strict=True)]
        for k, flow in self.flows.items():
            found[k] = flow.of(function, load, self.means.accuracy, self._degree)
        return found

    def summed(self, slopes: Floats, function: Expr) -> Interval:
        """Enclose Σ γ_k ℓ_k(function)."""
        centres, radii = Enclosed.of(self.of(function, Integrand()))
        noise = (len(slopes) + 1) * rounding.ROUNDOFF * np.abs(centres)
        centre, radius = (
            float(slopes @ centres),
            float(np.abs(slopes) @ (radii + noise)) * rounding.upwards(len(slopes) + 2),
        )
        return Interval.outwards(centre - radius, centre + radius)

    def _zeros(self) -> Enclosed:
        return Enclosed(*np.zeros((2, len(self.means.scales))))

    def functional(self, slopes: Floats) -> Functional:
        """Return Σ γ_k ℓ_k on V₀."""
        found = Functional.of_load(self.means.load(slopes), self._dimension)
        return sum((float(slopes[k]) * flow.functional for k, flow in self.flows.items() if slopes[k]), found)

    def direct(self, slopes: Floats) -> Integrand:
        """Return Σ γ_k d_k, by which the outputs see the control itself."""
        return sum((float(slopes[k]) * flow.direct for k, flow in self.flows.items() if slopes[k]), Integrand())

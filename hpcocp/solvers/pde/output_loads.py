"""The outputs' loads and their dual solutions, on one mesh. Nothing here enters a bound. All collective."""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.discretisation.geometry import LOADED
from hpcocp.expressions.expression import Expr
from hpcocp.problem.linear_functional import Functional, Integrand
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.observation import AdjointLoad


class OutputLoads:
    """Get it by `Assembly.shared`. `slopes` are the factors γ_k of a sum of outputs."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._outputs = assembly, assembly.problem.outputs
        self._duals: dict[int, Floats] = {}
        self.weights, self.prices = (
            np.array([getattr(o, name) for o in self._outputs]) for name in ("weight", "price")
        )
        self.targets = np.array([output.target or 0.0 for output in self._outputs])

    def values(self, function: Expr, load: Integrand) -> Floats:
        """Return about ℓ_k(function) + (d_k, load)."""
        if not self._outputs:
            return np.zeros(0)
        with self._assembly.watch.phase("loads"):
            return np.array([each.middle for each in self._assembly.discrete.outputs.of(function, load)])

    def slopes_at(self, values: Floats) -> Floats:
        """Return half the derivative of each output's cost, at these values."""
        return self.weights * (values - self.targets) + self.prices / 2

    def load(self, slopes: Floats) -> AdjointLoad:
        """Return the functional Σ γ_k ℓ_k."""
        assembly, outputs = self._assembly, self._assembly.discrete.outputs
        flows = (float(slopes[k]) * flow.functional for k, flow in outputs.flows.items() if slopes[k])
        found = AdjointLoad.of(assembly, sum(flows, Functional.zero(assembly.dimension)), assembly.fine_accuracy)
        factors = slopes * outputs.means.scales
        for patch, integral in zip(outputs.means.patches, outputs.means.integrals, strict=True):
            if patch.measure in LOADED:
                found.load[patch.measure][patch.rows] += factors[patch.owners, None] * integral.moments
        return found

    def dual(self, slopes: Floats) -> Floats:
        """Return the vector of the φ_h with a(z, φ_h) = Σ γ_k ℓ_k(z). Those of single outputs are kept."""
        counted = np.flatnonzero(slopes).tolist()
        if len(counted) > 1 and not all(k in self._duals for k in counted):
            return self._solve(slopes)
        return sum((slopes[k] * self.dual_of(k) for k in counted), np.zeros(self._assembly.space.size))

    def dual_of(self, k: int) -> Floats:
        if k not in self._duals:
            self._duals[k] = self._solve(self.only(k))
        return self._duals[k]

    def only(self, k: int) -> Floats:
        """Return the slopes of one output alone."""
        return np.eye(1, len(self._outputs), k)[0]

    def _solve(self, slopes: Floats) -> Floats:
        assembly = self._assembly
        with assembly.watch.phase("state"):
            assembly.watch.count("duals", 1)
            return assembly.adjoint.poisson.solve(self.load(slopes).vector(assembly), assembly.fine_tolerance)

"""The control's support and admissible set on one mesh."""

from hpcocp.discretisation.geometry import Geometry
from hpcocp.fields.expression import ZERO, Expr, clip, where
from hpcocp.problem.problem import Control
from hpcocp.quadrature.integrator import norm_squared
from hpcocp.quadrature.interval import Interval
from hpcocp.quadrature.simplices import Simplices


class Support:
    def __init__(self, control: Control, geometry: Geometry, degree: int, resolution: float) -> None:
        mesh = geometry.mesh
        self.on_boundary, self.radius, self.target = control.support.on_facets, control.radius, control.target
        self.mask = control.support.mask(mesh)
        whole = not self.on_boundary and len(control.support.labels) == mesh.regions.count
        self.simplices = geometry.cells if whole else Simplices.of(mesh, geometry.cells.watch, self.mask)
        self.indicator = control.support.indicator(mesh)
        self.lower, self.upper, self.alpha = (data.on(mesh) for data in (control.lower, control.upper, control.alpha))
        self._degree, self.norm_accuracy = degree, max(0.01 * resolution**2, 1e-14)

    def in_cells(self, value: Expr) -> Expr:
        """`value` on the support, as a function on all cells."""
        return ZERO if self.on_boundary else where(self.indicator, value, 0)

    def on_neumann(self, value: Expr) -> Expr:
        """`value` on the support, as a function on Γ_N."""
        return where(self.indicator, value, 0) if self.on_boundary else ZERO

    def clipped(self, value: Expr) -> Expr:
        return clip(value, self.lower, self.upper)

    def unclipped(self, adjoint: Expr, multiplier: float) -> Expr:
        return (self.alpha * self.target - adjoint) / (self.alpha + multiplier)

    def minimiser(self, adjoint: Expr, multiplier: float) -> Expr:
        """v̂, which minimises 2pv + α(v − u^d)² + μv² over the box at each point."""
        return self.clipped(self.unclipped(adjoint, multiplier))

    def norm_squared(self, control: Expr, accuracy: float | None = None) -> Interval:
        """Collective."""
        return norm_squared(self.simplices, control, accuracy or self.norm_accuracy, self._degree)

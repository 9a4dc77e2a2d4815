"""The checks of a case that need its mesh: is the problem well posed, and do the bounds apply? All collective."""

from collections.abc import Sequence
from functools import partial

from hpcocp.case.values import Reader
from hpcocp.discretisation.geometry import Geometry
from hpcocp.discretisation.lagrange import Lagrange
from hpcocp.discretisation.lifting import meet_dirichlet_data
from hpcocp.errors import InputError
from hpcocp.fields.calculus import gradient
from hpcocp.fields.expression import ZERO, Expr, clip, where
from hpcocp.mesh.connectivity import unreached_cells
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import anywhere
from hpcocp.parallel.watch import Watch
from hpcocp.problem.checks import largest_excess, require_square_integrable, rounding_mismatch
from hpcocp.problem.continuity import has_true_trace, require_in_h1
from hpcocp.problem.problem import (
    Control,
    EnergyTracking,
    FluxTracking,
    L2Tracking,
    Piecewise,
    Settings,
    StateEquation,
    Tracking,
)
from hpcocp.quadrature.integrator import norm_squared
from hpcocp.quadrature.simplices import Simplices


def validated(
    reader: Reader,
    mesh: Mesh | None,
    state: StateEquation | None,
    control: Control | None,
    tracking: Tracking | None,
    settings: Settings,
    connected: bool,
) -> Tracking | None:
    """Note the mistakes in the parts that could be read. Returns the tracking to be solved."""
    _check_method(reader, control, tracking, settings)
    if mesh is None:
        return None
    cells = Simplices.of(mesh, Watch(mesh.comm))
    if state and not _check_state(reader, mesh, cells, state, settings.degree, connected):
        state = None
    if control:
        _check_control(reader, mesh, cells.watch, control, settings)
        if state and control.support.on_facets and control.support.labels & state.held.labels:
            reader.note("control.on", "a boundary control must not lie where state.dirichlet holds the state")
    match tracking:
        case FluxTracking(target):
            _integrable(reader, "cost.target", cells, target)
        case L2Tracking(target, observed):
            _integrable(reader, "cost.target", cells, [where(observed.indicator(mesh), target, 0)])
        case EnergyTracking(target):
            return reader.attempt("cost.target", partial(_energy_or_flux, mesh, cells, state, target))
    return tracking


def _integrable(reader: Reader, key: str, simplices: Simplices, expressions: Sequence[Expr]) -> bool:
    return reader.attempt(key, lambda: require_square_integrable(simplices, *expressions)) is not None


def _check_method(reader: Reader, control: Control | None, tracking: Tracking | None, settings: Settings) -> None:
    if settings.bound != "shifted" and isinstance(tracking, L2Tracking):
        reader.note("solver.bound", "the paper has no bound for L² tracking")
    if settings.bound == "reaction-diffusion":
        constrained = control and (control.has_box or control.radius or control.support.on_facets)
        if constrained or settings.method != "newton":
            reader.note(
                "solver.bound", "this bound is for a distributed control without constraints, and Newton's method"
            )


def _check_state(
    reader: Reader, mesh: Mesh, cells: Simplices, state: StateEquation, degree: int, connected: bool
) -> bool:
    """Whether the Dirichlet data are usable."""
    _integrable(reader, "state.source", cells, [state.source.on(mesh)])
    _integrable(
        reader, "state.neumann", Simplices.of(mesh, cells.watch, state.free_facets(mesh)), [state.neumann.on(mesh)]
    )
    held = state.held.mask(mesh)
    if not connected and anywhere(mesh.comm, floating := unreached_cells(mesh, held)):
        reader.note(
            "state.dirichlet",
            f"the piece of the domain around {cells.place_of_largest(floating)} has no Dirichlet boundary",
        )
    if not _integrable(reader, "state.dirichlet", Simplices.of(mesh, cells.watch, held), [state.dirichlet.on(mesh)]):
        return False
    parts = state.dirichlet_parts()
    if len(parts) == 1 and next(iter(parts)).is_constant:
        return True
    return bool(
        reader.attempt(
            "state.dirichlet", lambda: meet_dirichlet_data(state, Lagrange(Geometry(mesh, state, cells.watch), degree))
        )
    )


def _check_control(reader: Reader, mesh: Mesh, watch: Watch, control: Control, settings: Settings) -> None:
    support = Simplices.of(mesh, watch, control.support.mask(mesh))
    _integrable(reader, "cost.control_target", support, [control.target])
    _integrable(reader, "solver.first_control", support, [settings.first_control])
    usable = True
    for key, bound in (("control.lower", control.lower), ("control.upper", control.upper)):
        varying = Piecewise(tuple(ZERO if value.is_constant else value for value in bound.values), bound.on_facets)
        usable &= _integrable(reader, key, support, [varying.on(mesh)])
    if not usable:
        return
    lower, upper = control.lower.on(mesh), control.upper.on(mesh)
    if excess := largest_excess(mesh, support, lower, upper):
        reader.note(
            "control.lower",
            f"it exceeds control.upper by {excess[0]:.3g} near {excess[1]}, so no control is admissible",
        )
    elif control.radius is not None:
        norm = norm_squared(support, clip(ZERO, lower, upper), 1e-10, 2).sqrt().upper
        if norm >= control.radius:
            reader.note(
                "control.radius",
                f"it must exceed {norm:.6g}, the least norm in the box; otherwise the admissible set is empty",
            )


def _energy_or_flux(mesh: Mesh, cells: Simplices, state: StateEquation | None, target: Expr) -> Tracking | None:
    """An energy target that misses the Dirichlet data is tracked by its gradient."""
    try:
        require_in_h1(cells, target)
    except InputError as error:
        raise InputError(f'{error}. Energy tracking needs a target in H¹; tracking = "l2" allows jumps') from None
    if state is None:
        return None
    held = Simplices.of(mesh, cells.watch, state.held.mask(mesh))
    if rounding_mismatch(held, target - state.dirichlet.on(mesh)) is None or not has_true_trace(mesh, held, target):
        return FluxTracking(gradient(target, mesh.dimension))
    return EnergyTracking(target)

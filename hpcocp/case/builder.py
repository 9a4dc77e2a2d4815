"""From the values of a case to a checked Problem. All collective."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from hpcocp.case.amplitudes import AmplitudeInput, checked_amplitudes, no_amplitudes, read_amplitudes
from hpcocp.case.control_section import checked_control, read_control
from hpcocp.case.cost_section import Context, read_cost
from hpcocp.case.data_section import announce_data, read_data
from hpcocp.case.data_supports import Use, uses_in, uses_in_outputs
from hpcocp.case.first_mesh import FirstMesh
from hpcocp.case.mesh_section import (
    read_curved,
    read_ignored,
    read_mesh_file,
    read_scale,
    read_shape,
    read_shape_name,
    require_room,
)
from hpcocp.case.outputs_section import read_outputs
from hpcocp.case.reader import Reader, flag, read_labels, read_settings, without_none
from hpcocp.case.sets import NamedSets
from hpcocp.case.state_section import checked_state, read_state
from hpcocp.discretisation.geometry import Geometry
from hpcocp.expressions.expression import Expr
from hpcocp.mesh.communicator_limit import for_keeping
from hpcocp.mesh.elements import CELLS, RawMesh
from hpcocp.mesh.imported import import_mesh
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.shapes import DIMENSIONS, Shape
from hpcocp.mesh.unsupported import Ignored
from hpcocp.parallel.collective import Comm
from hpcocp.parallel.watch import Watch
from hpcocp.problem.amplitudes import Amplitudes
from hpcocp.problem.control import Control
from hpcocp.problem.cost_terms.term import Cost, Norm
from hpcocp.problem.data import Subset
from hpcocp.problem.outputs import Output
from hpcocp.problem.problem import Problem
from hpcocp.problem.settings import Settings
from hpcocp.problem.state import StateEquation

_NO_COST = "Nothing in this case costs, so any control that keeps the limits is optimal; price = -1 asks for the most"


class _ProblemParts(NamedTuple):
    mesh: Mesh
    state: StateEquation
    control: Control | Amplitudes
    cost: Cost
    outputs: tuple[Output, ...]
    sets: NamedSets


def build(
    comm: Comm,
    document: Mapping[str, Any],
    name: str,
    folder: Path,
    objects: Mapping[str, Any],
    given: RawMesh | None = None,
    should_stop: Callable[[], bool] | None = None,
) -> Problem:
    """Return the checked problem. Relative paths start at `folder`, and `objects` are the data from Python.

    A `given` mesh takes the place of the `[mesh]` section.
    """
    reader, watch = Reader(document, name), Watch(comm, should_stop)
    with watch.phase("mesh"):
        scale, curved = read_scale(reader), read_curved(reader)
        mesh, shape, settings = _read_mesh(reader, folder, scale, curved, given, watch)

    first, labels = None, read_labels(reader)
    if reader.section("data"):
        with watch.phase("data"):
            mesh, entries = read_data(reader, mesh, folder, scale, curved, objects)
        first = FirstMesh(reader, mesh, entries) if mesh else None

    told = [list(each) for each in (reader.mistakes, watch.warnings, watch.assumptions, watch.notes)]
    while True:
        if reader.section("data"):
            with watch.phase("data"):
                mesh = first.attach_data() if first else None
                reader.define()
                settings = read_settings(reader)
        with watch.phase("checks"):
            parts = _read_parts(reader, mesh, settings, shape is not None, folder, scale, watch)
        if not first:
            break
        with watch.phase("data"):
            changed = first.refine_for(parts.mesh, *_uses(parts, settings)) if parts else first.refine_for_constants()
        if not changed:
            break
        # What was found on the coarser mesh does not count.
        reader.mistakes[:], watch.warnings[:], watch.assumptions[:], watch.notes[:] = told
    reader.finish()
    assert parts
    mesh, state, control, cost, outputs, sets = parts
    data = first.describe(watch) if first else {}
    problem = Problem(
        for_keeping(mesh),
        state,
        control,
        cost,
        settings,
        case=document,
        definitions=reader.definitions,
        outputs=outputs,
        labels=labels,
        shape=shape,
        scale=scale,
        takes_curved_cells=curved,
        folder=os.path.abspath(folder),
        warnings=tuple(watch.warnings),
        assumptions=tuple(watch.assumptions),
        notes=(*watch.notes, *sets.notes),
        data=data,
        sources=first.sources() if first else {},
        flawed=first.flawed(mesh) if first else {},
        seconds=watch.phases(),
    )
    if problem.has_cost or not problem.outputs_shape_the_optimum or problem.is_evaluated:
        return problem
    return replace(problem, notes=(*problem.notes, _NO_COST))


def _read_mesh(
    reader: Reader, folder: Path, scale: float, curved: bool, given: RawMesh | None, watch: Watch
) -> tuple[Mesh | None, Shape | None, Settings]:
    """Read the mesh, and what it depends on: the definitions, and the degree that it must have room for."""
    if given is not None and set(reader.section("mesh")) - {"slits", "ignore", "curved"}:
        reader.note("mesh", "when you pass a mesh, this section may hold only `slits`, `ignore` and `curved`")
    slits, ignored = bool(reader.get("mesh.slits", flag)), read_ignored(reader)
    shape_name = None if given else read_shape_name(reader)
    raw = given or (read_mesh_file(reader, folder, watch.comm, scale) if "file" in reader.section("mesh") else None)
    reader.dimension = raw.dimension if raw else DIMENSIONS.get(shape_name or "", 3)
    announce_data(reader)
    reader.define()
    settings = read_settings(reader)
    if raw:
        key = "mesh.file" if given is None else "mesh"
        mesh = reader.attempt(key, _imported, raw, settings.degree, slits, ignored, curved, watch)
        return mesh, None, settings
    shape = read_shape(reader, shape_name, settings.degree, watch.comm) if shape_name else None
    return shape.mesh(watch.comm) if shape else None, shape, settings


def _read_parts(
    reader: Reader, mesh: Mesh | None, settings: Settings, is_a_shape: bool, folder: Path, scale: float, watch: Watch
) -> _ProblemParts | None:
    """Read and check the sets, the state, the control, the outputs and the cost. Return None on a mistake."""
    sets = NamedSets(reader, mesh)
    sets.define()
    mesh = sets.mesh
    state = read_state(reader, sets)
    is_evaluated = reader.section("outputs") and not (reader.section("control") or reader.section("cost"))
    written = None
    if not is_evaluated:
        written = (read_amplitudes if "amplitudes" in reader.section("control") else read_control)(reader, sets)
    geometry = None
    if mesh:
        dirichlet = state.dirichlet_boundary if state else Subset(frozenset(), on_facets=True)
        geometry = Geometry(mesh, dirichlet.mask(mesh), watch)
    if geometry and state:
        state = checked_state(reader, geometry, state, settings.degree, connected=is_a_shape)
    control: Control | Amplitudes | None = None
    if mesh and is_evaluated:
        control = no_amplitudes(mesh)
    elif geometry and isinstance(written, AmplitudeInput):
        control = checked_amplitudes(reader, geometry, written)
    elif geometry and isinstance(written, Control):
        control = checked_control(reader, geometry, written, settings)
    if state and written:
        _check_off_dirichlet_boundary(reader, state, written)
    context = Context(reader, sets, geometry, state)
    outputs = read_outputs(context, folder, scale)
    needs_a_term = not (is_evaluated or _has_another_aim(reader, written))
    cost = None
    if needs_a_term and reader.section("outputs") and not reader.section("cost"):
        reader.note("cost", "nothing says which control is best; give a `price` or a `target`, or add a [cost]")
    else:
        cost = read_cost(context, needs_a_term)
    _check_method(reader, state, written, cost, settings)
    _check_extensions_of_the_paper(reader, control, outputs or (), settings)
    if reader.mistakes:
        return None
    assert mesh and state and control and cost is not None and outputs is not None
    return _ProblemParts(mesh, state, control, cost, outputs, sets)


def _has_another_aim(reader: Reader, control: Control | AmplitudeInput | None) -> bool:
    """Tell whether the case says what it wants by a price, a target or a limit, or else leaves no choice."""
    amplitudes = reader.section("control").get("amplitudes")
    entries = [*(amplitudes.values() if isinstance(amplitudes, dict) else ()), *reader.section("outputs").values()]
    if any(isinstance(entry, dict) and entry.get("price") is not None for entry in entries):
        return True
    outputs = [without_none(entry) for entry in reader.section("outputs").values() if isinstance(entry, dict)]
    is_fixed = isinstance(control, AmplitudeInput) and all(each.lower == each.upper for each in control.members)
    return any(is_fixed or entry.keys() & {"target", "file", "lower", "upper"} for entry in outputs)


def _uses(parts: _ProblemParts, settings: Settings) -> tuple[list[Use], list[Expr]]:
    """Return all the problem's expressions with their sets, and those of its conductivity."""
    mesh, state, control, cost, outputs, sets = parts
    uses = [(condition, Subset.whole(mesh, on_facets)) for condition, on_facets in sets.uses]
    uses += uses_in(mesh, state, control, cost, settings.first_control)
    uses += uses_in_outputs(outputs)
    return uses, [entry for tensor in state.operator.conductivity.tensors for row in tensor for entry in row]


def _imported(raw: RawMesh, degree: int, slits: bool, ignored: Ignored, curved: bool, watch: Watch) -> Mesh:
    # An element is split into at least so many simplices.
    simplices = sum(len(block.nodes) * (CELLS[block.kind].corners - raw.dimension) for block in raw.cells)
    require_room(watch.comm, watch.comm.allreduce(simplices), raw.dimension, degree)
    return import_mesh(raw, watch, slits, ignored, curved)


def _check_off_dirichlet_boundary(reader: Reader, state: StateEquation, control: Control | AmplitudeInput) -> None:
    if isinstance(control, AmplitudeInput):
        supports = {member.key: member.subsets for member in control.members}
    else:
        supports = {"control": (control.support,)}
    for key, subsets in supports.items():
        if any(subset.on_facets and subset.labels & state.dirichlet_boundary.labels for subset in subsets):
            reader.note(f"{key}.on", "a boundary control must not lie where state.dirichlet holds the state")


def _check_extensions_of_the_paper(
    reader: Reader, control: Control | Amplitudes | None, outputs: tuple[Output, ...], settings: Settings
) -> None:
    """Refuse the paper's bounds and method for what the paper does not treat."""
    if isinstance(control, Amplitudes):
        beyond = "amplitudes" if control.members else "a case without a control"
    elif any(output.shapes_the_optimum for output in outputs):
        beyond = "targets, prices and limits on outputs"
    elif control and not control.smallest_alpha:
        beyond = "α = 0"
    else:
        return
    for key, value, only in (("bound", settings.bound, "shifted"), ("method", settings.method, "newton")):
        if value != only:
            reader.note(f"solver.{key}", f'the algorithms of the paper do not extend to {beyond}; use "{only}"')


def _check_method(
    reader: Reader,
    state: StateEquation | None,
    control: Control | AmplitudeInput | None,
    cost: Cost | None,
    settings: Settings,
) -> None:
    if isinstance(control, AmplitudeInput):
        return
    if settings.method != "newton" and control and not control.sparsity.is_zero:
        reader.note("solver.method", 'an L¹ term has no gradient; use "newton"')
    if settings.method != "newton" and not all(term.has_target for term in cost or ()):
        reader.note("solver.method", 'its line search needs a quadratic cost, which a soft limit is not; use "newton"')
    if settings.bound != "shifted" and state and state.operator.absorbs:
        reader.note(
            "solver.bound", 'the algorithms of this bound do not extend to a reaction or a Robin wall; use "shifted"'
        )
    if settings.bound != "shifted" and cost:
        if any(term.norm is not Norm.ENERGY for term in cost):
            reader.note("solver.bound", "the paper has no bound for L² tracking")
        elif len(cost) > 1 or not (cost[0].weight.is_one and cost[0].weight.everywhere):
            reader.note(
                "solver.bound",
                'the paper has no bound for weights, parts of the domain, or several terms; use "shifted"',
            )
    if settings.bound == "reaction-diffusion":
        constrained = control and (
            control.has_box or control.constraints or control.support.on_facets or not control.sparsity.is_zero
        )
        if constrained or settings.method != "newton":
            reader.note(
                "solver.bound", "this bound is for a distributed control without constraints, and Newton's method"
            )

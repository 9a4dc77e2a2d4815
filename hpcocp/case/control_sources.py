"""A given control that comes from a field, an earlier run or `[data]`, with the mesh that holds it. All collective."""

from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.case.data_supports import places_of, uses_of
from hpcocp.case.first_mesh import describe_datum, leaf_of
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr, Op, operations, substitute
from hpcocp.expressions.tape import flatten
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, same_ranks, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, FacetField, Field, Formula, Piecewise, Subset, named_in
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import true_measures
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellField, CellSamples
from hpcocp.sampling.coverage import require_covered
from hpcocp.sampling.data_refinement import DataRefiner, UnresolvedSamples
from hpcocp.sampling.exact_transfer import reproduced
from hpcocp.sampling.nodal_interpolant import UsedPlaces, copy_exactly, interpolate_nodal
from hpcocp.sampling.units import lies_within, sign_of_another_unit
from hpcocp.storage.fingerprint import mesh_digest
from hpcocp.storage.result import Result, solution_of
from hpcocp.storage.solution import Solution
from hpcocp.storage.stored_control import StoredControl, stored_control

# Of their size, by which two meshes' polynomials may differ and be the same: as files round, and as results do.
IN_A_FILE, IN_A_RESULT = 1e-6, 1e-11
_AS_DATA = "put it in [data] and give that name"
_SAME_CASE = "Give the case that run's [mesh], [regions], [boundaries] and [data]"


def control_of_a_field(
    problem: Problem, support: Subset, field: CellField, origin: str, watch: Watch
) -> tuple[Datum, Mesh]:
    """Return the very field as a control, and a mesh that carries it. Its coordinates may be scaled, or not."""
    mesh = problem.mesh
    used = _used_on(mesh, support)
    choices = {scale: CellSamples(mesh.comm, field.scaled(scale)) for scale in dict.fromkeys([problem.scale, 1.0])}
    for samples in choices.values():
        if datum := copy_exactly(mesh, "control", samples, 0.0, used):
            require_covered(datum, used, None, has_keys=False)
            watch.note(f"The control is {origin}: {describe_datum(datum, None)}")
            return datum.function, datum.mesh

    scale = _scale_of(mesh, used, choices)
    samples = choices[scale]
    # On elements that were split and are not affine, only a field that is linear is known between its nodes.
    degree = field.degree if field.wholes is None else min(field.degree, 1)
    found = reproduced(mesh, support, [(samples, degree)], IN_A_FILE, watch)
    if isinstance(found, str) and degree < field.degree:
        raise InputError(
            f"near {found} it lies on distorted elements, where it is no polynomial on the mesh's cells; "
            f"to certify its interpolant, {_AS_DATA}"
        )
    if isinstance(found, str):
        raise InputError(
            f"it is {samples.describe()} of another mesh, and near {found} the case's mesh cannot hold it, even if "
            f"refined. Set mesh.file to the control's own mesh; or, to certify its interpolant instead, {_AS_DATA}"
        )
    (datum,) = found
    require_covered(datum, _used_on(datum.mesh, support), None, has_keys=False)
    scaled = f", with its coordinates times {scale:g}" if len(choices) > 1 else ""
    watch.note(
        f"The control is {origin}{scaled}: {samples.describe()}, {_describe_transfer(mesh, datum.mesh, IN_A_FILE)}"
    )
    return datum.function, datum.mesh


def _scale_of(mesh: Mesh, used: UsedPlaces, choices: dict[float, CellSamples]) -> float:
    """Return the one scale with which the field covers the control's set, and does not reach beyond the mesh."""
    fitting, refusal = [], None
    for scale, samples in choices.items():
        if lies_within(mesh, samples) or (len(choices) == 1 and not sign_of_another_unit(mesh, samples)[0]):
            try:
                require_covered(interpolate_nodal(mesh, "control", samples, 1, 0.0), used, None, has_keys=False)
                fitting.append(scale)
            except InputError as error:
                refusal = error
    if len(fitting) == 1:
        return fitting[0]
    if refusal and not fitting:
        raise InputError(f"{refusal}; to give it a `fill` or a `scale`, {_AS_DATA}")
    raise InputError(
        f"it lies on another mesh, whose size leaves the unit of its coordinates in doubt; "
        f"to state its `scale`, {_AS_DATA}"
    )


def _describe_transfer(given: Mesh, fine: Mesh, precision: float) -> str:
    refined = f", refined to {fine.global_cells:,} cells," if fine.global_cells > given.global_cells else ""
    return f"which the case's mesh{refined} holds to within {precision:g} of its size"


def _used_on(mesh: Mesh, support: Subset) -> UsedPlaces:
    used = UsedPlaces.nowhere(mesh)
    used[support.on_facets][support.mask(mesh)] = True
    return used


def control_of_a_run(problem: Problem, support: Subset, result: Result, watch: Watch) -> tuple[Datum, Mesh]:
    """Return the very function that the run certified, and a mesh that carries it."""
    solution = solution_of(result, "control")
    if not same_ranks(result.comm, problem.comm):
        raise InputError("that result lives on another communicator; pass the folder of its run")
    if Op.EXTERNAL in operations(solution.functions["control"]):
        raise InputError("that run's control was a Python callable; pass the callable itself")
    same_mesh = solution.first_mesh == mesh_digest(problem.mesh)
    first, *others = solution.places
    if others or first.on_facets != support.on_facets or (same_mesh and not first <= support):
        raise InputError("that run's control acts outside control.on")
    if same_mesh:
        return stored_control(problem.mesh, solution)
    if solution.vertices.shape[2] != problem.mesh.dimension:
        raise InputError("that run's mesh has another dimension")
    return _from_another_mesh(problem.mesh, support, solution, watch)


def _from_another_mesh(mesh: Mesh, support: Subset, solution: Solution, watch: Watch) -> tuple[Datum, Mesh]:
    """Keep the stored control's formula, and transfer its polynomials exactly to a refinement of this mesh."""
    if Op.MAP in operations(solution.functions["control"]):
        raise InputError(
            f"that run began on another mesh, or with other named sets, and its control is bound to its curved "
            f"cells. {_SAME_CASE}"
        )
    listing, _, polynomials = flatten([solution.functions["control"]])
    simplices = solution.simplices(mesh.comm, solution.mask(solution.places[0]))
    fields, placed = [], simplices.placed
    infinities = [_for_infinity(mesh, each.coefficients) for each in polynomials]
    for each, infinity in zip(polynomials, infinities, strict=True):
        basis = bernstein.tabulate(each.degree, bernstein.nodes(simplices.dimension, each.degree))
        coefficients = simplices.restrict(each).coefficients.clip(-infinity, infinity)
        fields.append(CellField(placed.corners, coefficients @ basis.T, displacements=placed.displacements))
    extent = CellSamples(
        mesh.comm, CellField(placed.corners, np.ones((len(placed), 1)), displacements=placed.displacements)
    )
    require_covered(interpolate_nodal(mesh, "control", extent, 0, 0.0), _used_on(mesh, support), None, has_keys=False)
    _require_as_large(mesh, support, simplices)
    wanted = [(CellSamples(mesh.comm, field), field.degree) for field in fields] or [(extent, 0)]
    found = reproduced(mesh, support, wanted, IN_A_RESULT, watch)
    if isinstance(found, str):
        raise InputError(
            f"that run began on another mesh, or with other named sets, and near {found} the case's mesh cannot hold "
            f"its control, even if refined. {_SAME_CASE}"
        )
    fine = found[-1].mesh
    leaves = tuple(datum.function for datum in found[: len(fields)])
    for leaf, infinity in zip(leaves, infinities, strict=True):
        for part in leaf.extensions if isinstance(leaf, FacetField) else [leaf]:
            assert isinstance(part, Field)
            rows = fine.fields[part.name]
            fine = fine.with_field(part.name, np.where(np.abs(rows) == infinity, np.copysign(np.inf, rows), rows))
    watch.note(f"The control is that of a run on another mesh, {_describe_transfer(mesh, fine, IN_A_RESULT)}")
    return StoredControl(listing, leaves, support), fine


def _for_infinity(mesh: Mesh, coefficients: Floats) -> float:
    """Return a number to stand for infinity, which is the value of a limit off the sets that it holds on."""
    return 2 * largest(mesh.comm, np.abs(coefficients[np.isfinite(coefficients)]), 0.0) or 1.0


def _require_as_large(mesh: Mesh, support: Subset, theirs: Simplices) -> None:
    own = Simplices.of(mesh, Watch(mesh.comm), support.mask(mesh))
    ratio = total(mesh.comm, true_measures(theirs)) / total(mesh.comm, true_measures(own))
    if abs(ratio - 1) > IN_A_FILE:
        raise InputError(
            f"that run began on another mesh, and its control acts on a set {ratio:.7g} times as large as control.on; "
            "give the case that run's [mesh] and control.on"
        )


def control_of_data(
    problem: Problem, support: Subset, control: Formula | Piecewise, watch: Watch
) -> tuple[Datum, Mesh]:
    """Return the control, and a mesh on which the entries of `[data]` in it resolve their samples where it acts."""
    mesh, uses = problem.mesh, list(uses_of(problem.mesh, support, control))
    leaves = named_in(*(expression for expression, _ in uses))
    for expression, subset in uses:
        for name in (named.name for named in named_in(expression).values() if named.name in problem.flawed):
            if problem.flawed[name][subset.on_facets].labels & subset.labels:
                raise InputError(
                    f"the samples of data.{name} do not cover control.on, or some are missing; give it a `fill`"
                )
    places = places_of(mesh, leaves, uses)
    sampled = {named.name: leaf for leaf, named in leaves.items() if named.name in problem.sources}
    sources = {name: replace(problem.sources[name], name=f"control's data.{name}") for name in sampled}
    refiner = DataRefiner(mesh)
    try:
        mesh, sources, _ = refiner.refine(mesh, sources, {name: places[leaf] for name, leaf in sampled.items()})
    except UnresolvedSamples as error:
        raise InputError(f"data.{error.name}: {error}") from None

    anew: dict[Expr, Expr] = {}
    for name, leaf in sampled.items():
        datum = sources[name].on(mesh)
        if refiner.rounds or datum.degree != problem.sources[name].degree:  # else it stays the case's own function
            anew[leaf], mesh = leaf_of(name, datum), datum.mesh
        watch.note(f"In the control, data.{name} is {describe_datum(datum, refiner.fits[name].distance)}")
        datum.samples.release()
    if refiner.rounds:
        watch.note(f"For that, the first mesh is refined to {mesh.global_cells:,} cells")
    if isinstance(control, Formula):
        return Formula(substitute(control.expression, anew)), mesh
    return replace(control, values=tuple(substitute(value, anew) for value in control.values)), mesh

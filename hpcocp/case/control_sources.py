"""A given control that comes from a field, an earlier run or `[data]`, with the mesh that holds it. All collective."""

from dataclasses import replace

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.case.data_supports import places_of, uses_of
from hpcocp.case.first_mesh import how_taken, leaf_of
from hpcocp.errors import InputError
from hpcocp.expressions import bernstein
from hpcocp.expressions.expression import Expr, Op, operations, substitute
from hpcocp.expressions.tape import flatten
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, same_ranks, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.data import Datum, FacetField, Field, Formula, Piecewise, Subset, named_in
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.simplices import Simplices
from hpcocp.sampling.cells import CellField, CellSamples
from hpcocp.sampling.coverage import require_covered
from hpcocp.sampling.data_refinement import Follower, Source, Unfollowed
from hpcocp.sampling.exact_transfer import reproduced
from hpcocp.sampling.nodal_interpolant import Used, taken_at_nodes, taken_exactly
from hpcocp.sampling.units import lies_within, sign_of_another_unit
from hpcocp.storage.earlier import StoredControl, earlier_control
from hpcocp.storage.fingerprint import mesh_digest
from hpcocp.storage.result import Result, solution_of
from hpcocp.storage.solution import Solution

# Of their size, by which two meshes' polynomials may differ and be the same: as files round, and as results do.
IN_A_FILE, IN_A_RESULT = 1e-6, 1e-11
_AS_DATA = "put it in [data] and give that name"


def control_of_a_field(
    problem: Problem, support: Subset, field: CellField, origin: str, watch: Watch
) -> tuple[Datum, Mesh]:
    """That very field. Its coordinates may be scaled already, or not."""
    mesh, used = problem.mesh, _used_on(problem.mesh, support)
    choices = {scale: CellSamples(mesh.comm, field.scaled(scale)) for scale in dict.fromkeys([problem.scale, 1.0])}
    for samples in choices.values():
        if taken := taken_exactly(mesh, "control", samples, 0.0, used):
            require_covered(taken, used, None, has_keys=False)
            watch.tell(f"The control is {origin}: {how_taken(taken, None)}")
            return taken.datum, taken.mesh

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
    (taken,) = found
    require_covered(taken, _used_on(taken.mesh, support), None, has_keys=False)
    scaled = f", with its coordinates times {scale:g}" if len(choices) > 1 else ""
    watch.tell(f"The control is {origin}{scaled}: {samples.describe()}, {_held(mesh, taken.mesh, IN_A_FILE)}")
    return taken.datum, taken.mesh


def _scale_of(mesh: Mesh, used: Used, choices: dict[float, CellSamples]) -> float:
    """Of two, the one with which the field covers the control's place and does not reach beyond the mesh."""
    fitting, refusal = [], None
    for scale, samples in choices.items():
        if lies_within(mesh, samples) or (len(choices) == 1 and not sign_of_another_unit(mesh, samples)[0]):
            try:
                require_covered(taken_at_nodes(mesh, "control", samples, 1, 0.0), used, None, has_keys=False)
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


def _held(given: Mesh, holding: Mesh, precision: float) -> str:
    refined = f", refined to {holding.global_cells:,} cells," if holding.global_cells > given.global_cells else ""
    return f"which the case's mesh{refined} holds to within {precision:g} of its size"


def _used_on(mesh: Mesh, support: Subset) -> Used:
    used = Used.nowhere(mesh)
    used[support.on_facets][support.mask(mesh)] = True
    return used


def control_of_a_run(problem: Problem, support: Subset, result: Result, watch: Watch) -> tuple[Datum, Mesh]:
    """The very function that the run certified."""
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
        return earlier_control(problem.mesh, solution)
    if solution.vertices.shape[2] != problem.mesh.dimension:
        raise InputError("that run's mesh has another dimension")
    return _from_another_mesh(problem.mesh, support, solution, watch)


def _from_another_mesh(mesh: Mesh, support: Subset, solution: Solution, watch: Watch) -> tuple[Datum, Mesh]:
    """Its formula stays. The polynomials in it must be held by a refinement of this mesh."""
    listing, _, polynomials = flatten([solution.functions["control"]])
    simplices, fields = solution.simplices(mesh.comm, solution.mask(solution.places[0])), []
    infinities = [_for_infinity(mesh, each.coefficients) for each in polynomials]
    for each, infinity in zip(polynomials, infinities, strict=True):
        basis = bernstein.tabulate(each.degree, bernstein.nodes(simplices.dimension, each.degree))
        fields.append(
            CellField(simplices.vertices, simplices.restrict(each).coefficients.clip(-infinity, infinity) @ basis.T)
        )
    extent = CellSamples(mesh.comm, CellField(simplices.vertices, np.ones((len(simplices), 1))))
    require_covered(taken_at_nodes(mesh, "control", extent, 0, 0.0), _used_on(mesh, support), None, has_keys=False)
    _require_as_large(mesh, support, simplices)
    wanted = [(CellSamples(mesh.comm, field), field.degree) for field in fields] or [(extent, 0)]
    found = reproduced(mesh, support, wanted, IN_A_RESULT, watch)
    if isinstance(found, str):
        raise InputError(
            f"that run began on another mesh, or with other named sets, and near {found} the case's mesh cannot hold "
            "its control, even if refined. Give the case that run's [mesh], [regions], [boundaries] and [data]"
        )
    holding, leaves = found[-1].mesh, tuple(taken.datum for taken in found[: len(fields)])
    for leaf, infinity in zip(leaves, infinities, strict=True):
        for part in leaf.extensions if isinstance(leaf, FacetField) else [leaf]:
            assert isinstance(part, Field)
            rows = holding.fields[part.name]
            holding = holding.with_field(part.name, np.where(np.abs(rows) == infinity, np.copysign(np.inf, rows), rows))
    watch.tell(f"The control is that of a run on another mesh, {_held(mesh, holding, IN_A_RESULT)}")
    return StoredControl(listing, leaves, support), holding


def _for_infinity(mesh: Mesh, coefficients: Floats) -> float:
    """A number to stand for it. A limit that holds on some sets only is infinite on the others."""
    return 2 * largest(mesh.comm, np.abs(coefficients[np.isfinite(coefficients)]), 0.0) or 1.0


def _require_as_large(mesh: Mesh, support: Subset, theirs: Simplices) -> None:
    own = Simplices.of(mesh, Watch(mesh.comm), support.mask(mesh))
    ratio = total(mesh.comm, theirs.measures) / total(mesh.comm, own.measures)
    if abs(ratio - 1) > IN_A_FILE:
        raise InputError(
            f"that run began on another mesh, and its control acts on a set {ratio:.7g} times as large as control.on; "
            "give the case that run's [mesh] and control.on"
        )


def control_of_data(
    problem: Problem, support: Subset, control: Formula | Piecewise, watch: Watch
) -> tuple[Datum, Mesh]:
    """The entries of `[data]` that it names must follow their samples where it acts, too."""
    mesh, uses = problem.mesh, list(uses_of(problem.mesh, support, control))
    leaves = named_in(*(expression for expression, _ in uses))
    for expression, subset in uses:
        for name in (named.name for named in named_in(expression).values() if named.name in problem.flawed):
            if problem.flawed[name][subset.on_facets].labels & subset.labels:
                raise InputError(
                    f"the samples of data.{name} do not cover control.on, or some are missing; give it a `fill`"
                )
    places, follower = places_of(mesh, leaves, uses), Follower.starting_on(mesh)
    sampled = {f"control's data.{named.name}": leaf for leaf, named in leaves.items() if named.name in problem.sources}
    sources: dict[str, Source] = {
        key: replace(problem.sources[leaves[leaf].name], name=key) for key, leaf in sampled.items()
    }
    try:
        found = follower.follow(mesh, sources, {key: places[leaf] for key, leaf in sampled.items()}, {})
    except Unfollowed as error:
        raise InputError(f"data.{leaves[sampled[error.name]].name}: {error}") from None

    mesh, anew = found.mesh, dict[Expr, Expr]()
    for key, leaf in sampled.items():
        name, taken = leaves[leaf].name, found.sources[key].on(mesh)
        if follower.rounds or taken.degree != sources[key].degree:  # otherwise it stays the case's own function
            anew[leaf], mesh = leaf_of(name, taken), taken.mesh
        watch.tell(f"In the control, data.{name} is {how_taken(taken, follower.fits[key].distance)}")
        taken.samples.release()
    if follower.rounds:
        watch.tell(f"For that, the first mesh is refined to {mesh.global_cells:,} cells")
    if isinstance(control, Formula):
        return Formula(substitute(control.expression, anew)), mesh
    return replace(control, values=tuple(substitute(value, anew) for value in control.values)), mesh

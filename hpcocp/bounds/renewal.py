"""When the duality constants are computed, and on which mesh. All collective."""

from collections.abc import Mapping
from dataclasses import replace

from hpcocp.arrays import Floats
from hpcocp.bounds.coarse import coarser_mesh
from hpcocp.bounds.duality_constant import Duality, duality_constant, local_terms
from hpcocp.bounds.enclosure import AFFORDABLE, CHEAP
from hpcocp.bounds.gauges import Gauge
from hpcocp.mesh.mesh import Mesh
from hpcocp.parallel.collective import largest, on_root, total
from hpcocp.parallel.watch import Watch
from hpcocp.problem.operator import Form
from hpcocp.problem.problem import Problem

# They are renewed once the largest local term has fallen to this share, or the cells have grown by this factor.
SMALLER, GROWTH = 0.65, {2: 4, 3: 16}
SERIAL, FINE_ENOUGH = (
    {2: 40_000, 3: 12_000},
    0.1,
)  # cells of a shape's coarser mesh: at most, and the least share of that
ROOM = 2  # cells at S are refined for their sake only if so many times the cells would still allow a renewal
REFINED_SHARE = 0.5  # of the largest local term: the cells above it must all be refined before the constant falls much
FEW = {2: 1 / 8, 3: 1 / 50}  # of all cells: halving so many adds about half as many again, which repays it


class Dualities:
    """Those of one level, by the gauges' names. Each is computed or renewed when it is first asked for."""

    def __init__(self, problem: Problem, form: Form, inherited: Mapping[str, Duality]) -> None:
        """`inherited` must be of meshes that the form's mesh refines."""
        self._problem, self._form, self.known = problem, form, dict(inherited)
        # Beside a level of linear elements, or one in 2D, a large factorisation would take most of the time.
        dimension = form.geometry.dimension
        self._renewable = (AFFORDABLE if problem.settings.degree > 1 and dimension == 3 else CHEAP)[dimension]
        self._asked: set[str] = set()
        self.shares: dict[str, Floats] = {}  # [cell]: of C_H², if refining can still lower it
        self.unaffordable = False

    def of(self, gauge: Gauge) -> Duality | None:
        if gauge.name not in self._asked:
            self._asked.add(gauge.name)
            with self._form.geometry.watch.phase("constants"):
                self._renew(gauge)
        return self.known.get(gauge.name)

    def _renew(self, gauge: Gauge) -> None:
        form, old = self._form, self.known.get(gauge.name)
        geometry, cells = form.geometry, form.geometry.mesh.global_cells
        if cells > self._renewable:
            if not old:
                self._seek_on_an_earlier_mesh(gauge)
            return
        simplices = gauge.simplices(geometry)
        terms = local_terms(form, simplices, gauge.largest_weights(geometry, simplices))
        local = largest(simplices.comm, terms, 0.0)
        if not old or local < SMALLER * old.local or cells >= GROWTH[geometry.dimension] * old.cells:
            self._keep(gauge, duality_constant(form, gauge))
            if old:  # also if nothing better was found
                self.known[gauge.name] = replace(self.known[gauge.name], cells=cells, local=local)
        large = terms * (terms >= REFINED_SHARE * local)
        if 0 < total(simplices.comm, large > 0) <= FEW[geometry.dimension] * cells and ROOM * cells <= self._renewable:
            self.shares[gauge.name] = large / total(simplices.comm, large)

    def _seek_on_an_earlier_mesh(self, gauge: Gauge) -> None:
        """The first one or, if that is a large built-in shape, one that it refines."""
        problem, watch, first = self._problem, self._form.geometry.watch, self._problem.mesh

        def on(mesh: Mesh, watch: Watch) -> Duality | None:
            return duality_constant(problem.state.operator.on(problem.state.geometry(mesh, watch)), gauge)

        coarse = coarser_mesh(problem, SERIAL[first.dimension]) if first.global_cells > self._renewable else None
        fineness = largest(first.comm, coarse.global_cells if coarse else 0) / SERIAL[first.dimension]
        is_affordable = first.global_cells <= AFFORDABLE[first.dimension]
        if fineness >= FINE_ENOUGH or (fineness and not is_affordable):
            mesh = coarse or first  # only rank 0 has it, and only rank 0 uses it
            self._keep(gauge, on_root(first.comm, lambda: on(mesh, Watch(mesh.comm))))
        elif is_affordable:
            self._keep(gauge, on(first, watch))
        self.unaffordable |= fineness < FINE_ENOUGH and not is_affordable

    def _keep(self, gauge: Gauge, found: Duality | None) -> None:
        old = self.known.get(gauge.name)
        if found and not (old and old.on_energy <= found.on_energy):
            self.known[gauge.name] = found

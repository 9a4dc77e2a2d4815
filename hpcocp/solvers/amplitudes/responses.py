"""How the state and the outputs respond to the amplitudes, on one mesh. All collective.

It takes one solve for each amplitude or, if the cost has no terms and they are fewer, one for each output.
The states are kept, as vectors. Their fluxes are made when the judge asks, and dropped after.
"""

import numpy as np

from hpcocp.arrays import Floats
from hpcocp.bounds.certificate import Lift
from hpcocp.expressions.expression import ZERO
from hpcocp.linalg.krylov import Matrix, product
from hpcocp.parallel.collective import reduced
from hpcocp.problem.linear_functional import Integrand
from hpcocp.solvers.pde.assembly import Assembly, Load
from hpcocp.solvers.pde.dual_solves import AuxiliarySolver
from hpcocp.solvers.pde.output_loads import OutputLoads
from hpcocp.solvers.pde.state import DiscreteState

BLOCK = 32  # responses that are worked on together, so that no second array of their size is needed
FLUX_BLOCK = 8  # the same for their fluxes, which are far larger


class Responses:
    """The outputs of the amplitudes a are `at_rest` + `matrix` a. It can be used as long as its assembly is open."""

    def __init__(self, assembly: Assembly) -> None:
        assert assembly.discrete.profiles
        self._assembly, self._profiles = assembly, assembly.discrete.profiles
        self.state = DiscreteState(assembly, assembly.discrete.liftings[Lift.BOUNDARY], assembly.fine_accuracy)
        count, outputs = len(self._profiles.members), assembly.shared(OutputLoads)
        self._blocks = [range(first, min(first + BLOCK, count)) for first in range(0, count, BLOCK)]
        self._vectors: Floats | None = None
        self._ready: dict[int, tuple[Floats, Floats]] = {}
        self._next = 0
        with assembly.watch.phase("state"):
            self._uncontrolled = self._solve(self._vector(self.state.lifting.data.load) + self.state.boundary_load)
            if assembly.problem.cost or count <= len(assembly.problem.outputs):
                self._vectors = np.empty((count, assembly.space.size))
                for block in self._blocks:
                    self._vectors[block] = self._solve(np.array([self._vector(self._profile(i)) for i in block]))
                    assembly.watch.count("responses", len(block))
        self.at_rest = outputs.values(self.state.whole_state(self._uncontrolled), assembly.discrete.data.load)
        self.matrix = np.zeros((len(self.at_rest), count))
        for index in range(count) if len(self.at_rest) else ():
            self.matrix[:, index] = self._column(outputs, index)

    def _column(self, outputs: OutputLoads, index: int) -> Floats:
        space, profile = self._assembly.space, self._profile(index)
        if self._vectors is not None:
            return outputs.values(space.function(space.gather(self._vectors[index])), profile)
        load = self._vector(profile)
        by_duals = reduced(self._assembly.comm, [outputs.dual_of(k) @ load for k in range(len(self.at_rest))])
        return by_duals + outputs.values(ZERO, profile)

    def _profile(self, index: int) -> Integrand:
        return self._profiles.integrand(self._profiles.single(index))

    def load(self, integrand: Integrand) -> Load:
        return self._assembly.load(integrand, self._assembly.fine_accuracy)

    def _vector(self, integrand: Integrand) -> Floats:
        return self._assembly.load_vector(self.load(integrand))

    def _solve(self, loads: Floats) -> Floats:
        with self._assembly.watch.phase("state"):
            return self._assembly.poisson.solve(loads, self._assembly.fine_tolerance)

    def state_of(self, values: Floats) -> Floats:
        """Return the vector of the state of these amplitudes."""
        if self._vectors is not None:
            return self._uncontrolled + values @ self._vectors
        return self._uncontrolled + self._solve(self._vector(self._profiles.integrand(self._profiles.control(values))))

    def tested(self, load: Floats) -> Floats:
        """Return the values of a load vector on the responses."""
        assert self._vectors is not None
        return reduced(self._assembly.comm, self._vectors @ load)

    def products(self, matrix: Matrix) -> Floats:
        """Return the values of a symmetric matrix on all pairs of responses."""
        comm, vectors = self._assembly.comm, self._vectors
        assert vectors is not None
        rows = reduced(
            comm, np.concatenate([product(comm, matrix, vectors[rows]) @ vectors.T for rows in self._blocks])
        )
        return (rows + rows.T) / 2

    def solved(self, index: int) -> tuple[Floats, Floats]:
        """Return one response and its flux, for the judge. Asked for in their order, several are made at once."""
        if index not in self._ready:
            is_in_order = index == self._next and self._vectors is not None
            self._next = min(index + (FLUX_BLOCK if is_in_order else 1), len(self._profiles.members))
            self._ready = self._with_fluxes(range(index, self._next))
        return self._ready.pop(index)

    def _with_fluxes(self, indices: range) -> dict[int, tuple[Floats, Floats]]:
        assembly, loads = self._assembly, [self.load(self._profile(index)) for index in indices]
        if self._vectors is None:
            assembly.watch.count("responses", len(indices))
            vectors = self._solve(np.array([assembly.load_vector(load) for load in loads]))
        else:
            vectors = self._vectors[indices]
        fluxes = assembly.shared(AuxiliarySolver).fluxes_for(loads, vectors)
        return dict(zip(indices, zip(vectors, fluxes, strict=True), strict=True))

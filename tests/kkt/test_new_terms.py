"""A new term of a(·,·) is refused until it is assembled. Then it takes the general route, with Kᵀ for the adjoint."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import assembly_of, load, system_of

from hpcocp.discretisation.dofmap import MatrixTerm
from hpcocp.linalg.krylov import product
from hpcocp.parallel.collective import total
from hpcocp.problem.operator import Form, Operator
from hpcocp.solvers.kkt import preconditioners
from hpcocp.solvers.kkt.coupled_system import CoupledSystem
from hpcocp.solvers.kkt.select_system import system_for
from hpcocp.solvers.pde import assembly as assembly_module
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.pde.flux_equilibration import FluxSolver
from hpcocp.solvers.pde.stiffness_matrix import StiffnessTerms


class Speed(float):
    @property
    def is_zero(self):
        return self == 0


@dataclass(frozen=True)
class Transport(Operator):
    """It adds the skew term speed × [(∂ₓy, z) − (y, ∂ₓz)], for the linear parts of y and z."""

    speed: Speed

    @classmethod
    def of(cls, operator, speed):
        return cls(operator.conductivity, operator.reaction, operator.robin, Speed(speed))


class TransportForm(Form):
    @property
    def adjoint(self):
        return TransportForm(Transport.of(self.operator, -self.operator.speed), self.geometry)

    @property
    def symmetric_part(self):
        return TransportForm(Transport.of(self.operator, 0), self.geometry)


class TransportMatrices(StiffnessTerms):
    def __init__(self, form, *others):
        super().__init__(form.symmetric_part, *others)
        self.speed = form.operator.speed

    def lower_order(self, space):
        geometry = space.geometry
        corners = np.isclose(space.nodes, 1).astype(float)  # [node, corner]
        rises = (corners[:, 1:] - corners[:, :1]).T
        tensors = np.array([np.outer(corners.mean(axis=1), rise) for rise in rises])
        weights = self.speed * (geometry.slopes[:, 0] * geometry.cells.measures).T
        skew = MatrixTerm(weights, (tensors - tensors.transpose(0, 2, 1)).reshape(len(tensors), -1))
        return [*super().lower_order(space), skew]


def with_transport(assembly, speed=3):
    form = TransportForm(Transport.of(assembly.form.operator, speed), assembly.geometry)
    return Assembly(assembly.discrete, form=form)


@pytest.mark.parametrize("case", ["paper", "flux"])
def test_a_new_term_turns_the_special_systems_off(case):
    problem = load(case)

    def system_at(speed):
        state = replace(problem.state, operator=Transport.of(problem.state.operator, speed))
        return system_for(replace(problem, state=state))

    assert system_at(0) is system_for(problem) is not CoupledSystem
    assert system_at(1) is CoupledSystem


def test_a_term_that_the_solvers_do_not_know_is_refused():
    with assembly_of(load("l2-mother")) as plain, with_transport(plain) as assembly:
        with pytest.raises(NotImplementedError, match="element matrices"):
            assembly.poisson.solve(np.ones(assembly.space.size), 1e-6)
        with pytest.raises(NotImplementedError, match="equilibration"):
            FluxSolver(assembly)


@pytest.mark.ranks
@pytest.mark.parametrize("limit", [None, "SMALL", "AFFORDABLE"], ids=["direct", "two levels", "PRESB"])
def test_the_adjoint_equation_has_the_transpose(comm, monkeypatch, limit):
    monkeypatch.setattr(assembly_module, "StiffnessTerms", TransportMatrices)
    if limit:
        monkeypatch.setattr(preconditioners, limit, {2: 0})
    problem = load("l2-mother", comm, mesh__cells=6, solver__degree=2)
    with assembly_of(problem) as plain, with_transport(plain) as assembly:
        system, size = system_of(assembly), assembly.space.size
        first, second = np.random.default_rng(comm.rank).normal(size=(2, size))
        skew = first @ product(comm, assembly.stiffness, second) - second @ product(comm, assembly.stiffness, first)
        assert abs(total(comm, skew)) > 0.1

        # The change in the adjoint is SᵀMS times that in the load, which is symmetric only with the true transpose.
        unloaded = system.respond(np.zeros(size))
        by_first, by_second = (system.adjoint_part(system.respond(each) - unloaded) for each in (first, second))
        assert total(comm, second @ by_first) == pytest.approx(total(comm, first @ by_second), rel=1e-6)

        # Without W, one Newton step from zero gives the same solution.
        with closing(system.jacobian()) as jacobian:
            jacobian.update(np.zeros((len(system.points.simplices), len(system.points.weights))), [])
            before = assembly.watch.krylov_steps
            step = jacobian.solve(system.residual(np.zeros(2 * size), first), 1e-7)
        assert assembly.watch.krylov_steps - before <= (30 if limit else 1)
        solution = system.respond(first)
        for part in (system.state_part, system.adjoint_part):
            assert total(comm, part(step - solution) ** 2) < 1e-10 * total(comm, part(solution) ** 2)
        assert total(comm, system.residual(solution, first) ** 2) < 1e-16 * total(comm, first**2)

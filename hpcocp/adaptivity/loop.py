"""Propose, judge, mark, refine. All collective."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from hpcocp.adaptivity.control_summary import summarise_control
from hpcocp.adaptivity.degree import first_degree, highest_degree
from hpcocp.adaptivity.diagnosis import diagnose
from hpcocp.adaptivity.indicators import unmet_demands
from hpcocp.adaptivity.level_result import LevelRecord, LevelResult
from hpcocp.adaptivity.level_solve import LevelJudgements
from hpcocp.adaptivity.level_state import LevelState
from hpcocp.adaptivity.marking import refinable
from hpcocp.adaptivity.next_mesh import next_mesh
from hpcocp.adaptivity.output_summary import summarise_outputs
from hpcocp.adaptivity.plot_data import CONTROL_NAMES, misfit_name, sample_for_plots
from hpcocp.adaptivity.tolerances import stated_demands
from hpcocp.bounds.cost.conclusions import Conclusion
from hpcocp.bounds.discrete_problem import DiscreteProblem
from hpcocp.bounds.eigenvalues.friedrichs import Constants
from hpcocp.errors import SolverError
from hpcocp.mesh.mesh import Mesh
from hpcocp.mesh.refinement import count_unknowns
from hpcocp.parallel.collective import anywhere, largest
from hpcocp.parallel.watch import Watch
from hpcocp.problem.problem import Problem
from hpcocp.quadrature.integrator import UndefinedIntegral
from hpcocp.solvers.pde.assembly import Assembly
from hpcocp.solvers.warm_start import WarmStart

Method = Callable[[Assembly, WarmStart], LevelJudgements]


def levels(
    problem: Problem, constants: Constants, watch: Watch, method: Method, first: LevelResult | LevelState | Mesh
) -> Iterator[LevelResult]:
    """Yield each level as it ends, starting after a finished level, with a stored one, or on the first mesh.

    If refinement proves impossible, the last level comes once more, with that ending.
    """

    def solve(level_state: LevelState, earlier: Conclusion | None, began: float) -> LevelResult:
        watch.poll()
        watch.iterations.clear()
        at_its_degree = replace(problem, settings=problem.settings.at_degree(level_state.degree))
        with watch.phase("spaces"):
            discrete = DiscreteProblem(at_its_degree, level_state.mesh, constants, watch, level_state.dualities)
        watch.unknowns = discrete.states.dimension_with_fixed
        previous_gap = earlier.optimal_cost.width if earlier and math.isfinite(earlier.optimal_cost.width) else None
        with Assembly(discrete, previous_gap) as assembly, _reporting_overflow():
            judgements = method(assembly, level_state.start)
        return _level_result(discrete, judgements, level_state, earlier, began).ended(problem)

    if isinstance(first, LevelResult):
        level = first
    else:
        watch.begin_level()
        if isinstance(first, Mesh):
            first = LevelState(first, first_degree(problem, first), problem.settings.highest_degree)
        yield (level := solve(first, None, watch.elapsed))
    del first
    while level.ending == "stopped":
        watch.poll(ahead=level.record.seconds)
        watch.begin_level()
        began = watch.elapsed
        with watch.phase("refinement"):
            indicators = level.indicators * refinable(level.level_state.mesh)
            if not anywhere(watch.comm, indicators > 0):
                yield replace(level, ending="rounding")
                return
            refined = next_mesh(level, indicators, problem, watch)
        if refined is None:
            yield replace(level, ending="max_dofs")
            return
        watch.poll(ahead=_expected_seconds(level.record, refined))
        yield (level := solve(refined, level.conclusion, began))


def _expected_seconds(last: LevelRecord, following: LevelState) -> float:
    """Estimate a level's time, of which a part grows with the cells and a part with the unknowns."""
    cells, unknowns = following.mesh.global_cells, count_unknowns(following.mesh, following.degree)
    return last.seconds * math.sqrt(cells / last.cells * unknowns / last.dofs)


@contextmanager
def _reporting_overflow() -> Iterator[None]:
    """End the run with one message if a solver overflows. The judge refuses any that goes unnoticed here."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError:  # of a small matrix that all ranks have
        raise SolverError("the solver broke down; the data's scales may be too far apart") from None
    except UndefinedIntegral as error:  # the data passed their checks, so this comes from the computed functions
        raise SolverError(f"while solving, {error}; the data's scales may be too far apart") from None


def _level_result(
    discrete: DiscreteProblem,
    judgements: LevelJudgements,
    level_state: LevelState,
    earlier: Conclusion | None,
    began: float,
) -> LevelResult:
    mesh, comm, watch, candidate = discrete.mesh, discrete.comm, discrete.watch, judgements.certified.candidate
    problem = discrete.problem
    with watch.phase("output"):
        plot_data = sample_for_plots(discrete, candidate)
        control = summarise_control(discrete, judgements.certified)
        outputs = summarise_outputs(discrete, judgements)
    conclusion = judgements.certified.conclusion.knowing(judgements.optimum.conclusion)
    if earlier:
        conclusion = conclusion.after(earlier, same_control=judgements.given is not None or problem.is_evaluated)
    stated = stated_demands(problem, conclusion, judgements.given is not None)
    excesses = [stated[output.key].excess for output in problem.outputs if output.key in stated]
    record = LevelRecord(
        dofs=discrete.states.dimension_with_fixed,
        cells=mesh.global_cells,
        lower=conclusion.optimal_cost.lower,
        upper=conclusion.optimal_cost.upper,
        newton_iterations=judgements.steps,
        control_lower=conclusion.control_cost.lower,
        control_upper=conclusion.control_cost.upper,
        allowance=max(judgements.optimum.gap.allowance, judgements.certified.gap.allowance),
        flux_dofs=discrete.fluxes.dimension_with_fixed,
        iterations=dict(watch.iterations),
        imbalance=largest(comm, mesh.local_cells) * comm.size / mesh.global_cells,
        seconds=comm.bcast(watch.elapsed - began),
        ranks=comm.size,
        degree=discrete.degree,
        output_width=max((each.width / (each.size or 1) for each in conclusion.outputs.values()), default=None),
        output_excess=min(max(excesses), sys.float_info.max) if excesses else None,
    )
    functions = dict(zip(CONTROL_NAMES, candidate.control.functions, strict=False))
    functions |= {"state": candidate.state, "adjoint": candidate.whole_adjoint(discrete)}
    for term in discrete.problem.cost:
        if misfit := term.misfit(discrete.geometry, candidate.state):
            functions[misfit_name(term.label)] = misfit
    rounding, indicators, widest = unmet_demands(problem, judgements, conclusion)
    return LevelResult(
        level_state=replace(
            level_state,
            highest_degree=highest_degree(level_state, discrete, candidate),
            start=judgements.start,
            dualities=discrete.dualities.known,
        ),
        conclusion=conclusion,
        is_given=judgements.given is not None,
        rounding=rounding,
        indicators=indicators,
        record=record,
        iterates=judgements.iterates,
        functions=functions,
        plot_data=plot_data,
        control=control,
        outputs=outputs,
        diagnosis=diagnose(discrete, widest),
    )

"""The steady states from which the first branches are traced.

Where one cannot be found, the report gets a note or a warning, and the diagram does without it.
"""

import itertools

import numpy as np

from noisyagg_cli.experiments.bifurcation.report import Report
from noisyagg_cli.experiments.minimize import minimizer_of
from noisyagg_cli.experiments.sections.equilibria import MinimizeSection
from noisyagg_cli.solvers.continuation.exploration import StartingPoint
from noisyagg_cli.solvers.continuation.nongradient import NonGradientProblem
from noisyagg_cli.solvers.continuation.problem import TOLERANCE
from noisyagg_cli.solvers.equilibria.settling import settle
from noisyagg_cli.solvers.equilibria.starts import varied_starts
from noisyagg_cli.solvers.failures import FAILURES, as_sentence

# The initial density is taken for a steady state if a Newton step moves its √ρ, which is a unit
# vector, by less than this.
_NEAR = 0.25
# The evenly spaced parameters that are tried, where neither end of the range need suit a start.
_PLACES = 9


def starts_at_the_ends(report: Report, descent: MinimizeSection) -> list[StartingPoint]:
    """The uniform state if that is steady, and a stable state at each end of the range."""
    problem, starts = report.diagram.problem, []
    for end in (problem.high, problem.low):
        try:
            if isinstance(problem, NonGradientProblem):
                starts += _attractor(problem, end, report.start_notes)
            else:
                state = minimizer_of(problem.model_at(end), descent, problem.observe)
                origin = f"the minimizer at {problem.value(end):g}"
                starts.append((origin, problem.point(end, state.unknowns)))
        except FAILURES as error:
            report.start_warnings.append(f"No branch starts at {problem.value(end):g}. {error}")
    # The flatter state is the likelier to lie on the branch from which the other's bifurcates.
    starts.sort(key=lambda start: start[1].density.max())
    if problem.is_homogeneous:
        places = np.linspace(problem.high, problem.low, _PLACES).tolist()
        uniform = map(problem.uniform, [problem.high, problem.low, *places])
        allowed = next((point for point in uniform if not point.state.negative_mobility()), None)
        starts.insert(0, ("the uniform state", allowed or problem.uniform(problem.high)))
    return starts


def _attractor(problem: NonGradientProblem, end: float, notes: list[str]) -> list[StartingPoint]:
    """The state in which the PDE settles, or else a steady state near its path, if any."""
    gridded, place = problem.model_at(end), f"{problem.value(end):g}"
    # Some uneven bumps keep a symmetric start from resting on a saddle.
    uneven = np.mean(list(itertools.islice(varied_starts(gridded), 6)), axis=0)
    start = problem.state(end, 0.98 * gridded.initial_density() + 0.02 * uneven)
    state, has_settled = settle(start, TOLERANCE)
    if not has_settled:
        notes.append(f"At {place}, the PDE does not settle from `initial`. It may oscillate.")
    origin = "the state in which the PDE settles" if has_settled else "a steady state"
    return [(f"{origin} at {place}", problem.point(end, state.unknowns))] if state else []


def start_near_initial(report: Report, value: float) -> list[StartingPoint]:
    """The steady state close to the initial density, however unstable, if there is one.

    It is sought at the config's `value` of the parameter, and then where the density fits best.
    """
    problem = report.diagram.problem
    try:
        with np.errstate(all="ignore"):
            density = problem.model_at(problem.low).initial_density()
            samples = np.linspace(problem.low, problem.high, _PLACES).tolist()
            best = min(samples, key=lambda p: problem.from_density(p, density).weighted_residual)
            given = problem.stretching.coordinate(value)
            is_in_range = problem.low <= given <= problem.high
            for parameter in dict.fromkeys([given, best] if is_in_range else [best]):
                guess = problem.from_density(parameter, density)
                if guess.length(guess.state.rough_newton_step()) < _NEAR:
                    point = problem.solve_at(parameter, guess.unknowns)
                    if point and not point.resolution_warning():
                        return [(f"`initial`, at {problem.format(parameter)}", point)]
    except FAILURES as error:
        report.start_warnings.append(f"No branch starts from `initial`. {as_sentence(error)}")
    return []

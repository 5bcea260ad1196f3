"""Search for the time constants, the hysteresis rate and the knee. For each guess, the tables are linear."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize

from bmsd.cell.chemistry import CHEMISTRIES
from bmsd.lab.fit.noise import Noise
from bmsd.lab.fit.problem import Problem, Shape, Solution

_RATES = (10.0, 30.0, 100.0)
_KNEE_C_RATES = (0.03, 0.1, 0.3, 1.0)
_TIME_CONSTANT_RANGE_S, _RATE_RANGE = (0.1, 5000.0), (3.0, 1000.0)
_MOST_TRIALS = 40


def _first_shape(problem: Problem) -> Shape:
    form, taus_s = problem.form, CHEMISTRIES[problem.chemistry].time_constants_s
    if not form.general:
        taus_s = tuple(np.geomspace(taus_s[0], taus_s[-1], form.branches + 2)[1:-1] * 2)
    return Shape(taus_s, _RATES[1], _KNEE_C_RATES[2])


def _best_of(problem: Problem, best: Solution, shapes: list[Shape]) -> Solution:
    for shape in shapes:
        if shape != best.shape and (trial := problem.solve(shape)).cost < best.cost:
            best = trial
    return best


def _refined(problem: Problem, start: Shape) -> Shape:
    """Nelder and Mead's simplex, over the logarithms of the time constants and the hysteresis rate."""
    count, hysteresis = problem.form.branches, problem.form.hysteresis

    def shape(logs: np.ndarray) -> Shape:
        values = [float(each) for each in np.exp(logs)]
        return Shape(tuple(sorted(values[:count])), values[-1] if hysteresis else _RATES[1], start.knee_c_rate)

    bounds = np.log([_TIME_CONSTANT_RANGE_S] * count + [_RATE_RANGE] * hysteresis)
    first = np.clip(np.log([*start.time_constants_s, *[start.hysteresis_rate] * hysteresis]), *bounds.T)
    simplex = first - np.sign(first - bounds.mean(axis=1) + 1e-9) * np.eye(len(first) + 1, len(first), -1)
    options = {"initial_simplex": simplex, "maxfev": _MOST_TRIALS, "xatol": 0.02, "fatol": np.inf}
    found = minimize(
        lambda logs: problem.solve(shape(logs)).cost, first, method="Nelder-Mead", bounds=bounds, options=options
    )
    return shape(found.x)


def search(problem: Problem, tell: Callable[[str], None]) -> tuple[Solution, Noise]:
    form, shape = problem.form, _first_shape(problem)
    tell("fitting the tables")
    for _ in range(2):
        problem.reweigh(problem.solve(shape))
    if form.general:
        tell("finding how resistance falls with current")
        best = _best_of(problem, problem.solve(shape), [shape._replace(knee_c_rate=each) for each in _KNEE_C_RATES])
        tell("finding the hysteresis")
        best = _best_of(problem, best, [best.shape._replace(hysteresis_rate=each) for each in _RATES])
    elif form.branches or form.hysteresis:
        tell("refining the time constants and rates")
        best = problem.solve(_refined(problem, shape))
    else:
        best = problem.solve(shape)
    tell("finding the model's error")
    problem.reweigh(best)
    best = problem.solve(best.shape)
    return best, problem.reweigh(best)

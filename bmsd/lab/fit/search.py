"""Search for the time constants, the hysteresis rate and the knee. For each guess, the tables are linear."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from bmsd.base.arrays import Floats
from bmsd.cell.chemistry import CHEMISTRIES
from bmsd.lab.fit.noise import Noise
from bmsd.lab.fit.problem import Problem, Shape, Solution
from bmsd.lab.fit.pulses import Pulse, identify_pulses

_RATES = (10.0, 30.0, 100.0)
_KNEE_C_RATES = (0.03, 0.1, 0.3, 1.0)
_RATE_RANGE, _TREND_RANGE = (3.0, 1000.0), (-1.0, 1.0)
# A branch that is more than a few times as slow as the chemistry's slowest stands in for the OCV, and spoils it.
_QUICKEST_S, _PAST_THE_SLOWEST = 0.1, 2.5
# A Thevenin model has no hysteresis, and a slow branch would stand in for that too.
_THEVENIN_REACH = 0.5
# Signed branches with like time constants fit by cancelling each other, with weights that mean nothing.
_LEAST_RATIO = 3.0
# A rest shows the slow branch. A second one starts this many times as quick.
_SECOND_BRANCH = 30.0
_FEWEST_PULSE_LEVELS = 5
# A time constant varies with SOC only where that leaves less than this share of the voltage error.
_WORTH_A_TREND = 0.98
# The descent's first step is the gradient. With the cost in this share of itself, that is about one e-fold.
_COST_UNIT = 0.1
_MOST_STEPS = 12
_COST = attrgetter("cost")


def _first_shape(problem: Problem) -> Shape:
    form, taus_s = problem.form, CHEMISTRIES[problem.chemistry].time_constants_s
    if not form.general:
        taus_s = tuple(np.geomspace(taus_s[0], taus_s[-1], form.branches + 2)[1:-1] * 2)
    return Shape(taus_s, _RATES[1], CHEMISTRIES[problem.chemistry].pace * _KNEE_C_RATES[2])


def _best_of(problem: Problem, best: Solution, shapes: list[Shape]) -> Solution:
    for shape in shapes:
        if shape != best.shape and (trial := problem.solve(shape)).cost < best.cost:
            best = trial
    return best


def _from_pulses(problem: Problem, usual: Shape, tell: Callable[[str], None]) -> list[Shape]:
    """What the pulses show of the slowest time constant: its median, and its course where they span enough SOC."""
    if not (pulses := identify_pulses(problem.runs, problem.capacity_ah)):
        return []
    typical = Pulse._make(np.median(pulses, axis=0))
    tell(
        f"starting from the rests after pulses ({len(pulses)}): {1000 * typical.series_ohm:.3g} mOhm in series,"
        f" {1000 * typical.polarisation_ohm:.3g} mOhm with {typical.time_constant_s:.3g} s"
    )

    def shape(slowest_s: float, *trend: float) -> Shape:
        taus_s = slowest_s / _SECOND_BRANCH ** np.arange(problem.form.branches)[::-1]
        return usual._replace(time_constants_s=tuple(taus_s), trend=trend)

    shapes, soc = [shape(typical.time_constant_s, 0.0, 0.0)], np.array([pulse.soc for pulse in pulses])
    if len(np.unique(soc.round(1))) >= _FEWEST_PULSE_LEVELS:
        level, *trend = np.polynomial.polynomial.polyfit(2 * soc - 1, np.log([p.time_constant_s for p in pulses]), 2)
        shapes.append(shape(np.exp(level), *trend))
    return shapes


def _refined(problem: Problem, start: Solution, trend: bool = False) -> Solution:
    """Descend over the logarithms of the time constants and the hysteresis rate, and over the trend if asked."""
    count, hysteresis, first = problem.form.branches, problem.form.hysteresis, start.shape
    logs = np.log([*first.time_constants_s, *[first.hysteresis_rate] * hysteresis])
    reach = _PAST_THE_SLOWEST if problem.form.zero_gain else _THEVENIN_REACH
    range_s = _QUICKEST_S, reach * CHEMISTRIES[problem.chemistry].time_constants_s[-1]
    bounds = [np.log(range_s)] * count + [np.log(_RATE_RANGE)] * hysteresis + [_TREND_RANGE] * 2 * trend

    def shape(values: Floats) -> Shape:
        return first._replace(
            time_constants_s=tuple(map(float, np.exp(values[:count]))),
            hysteresis_rate=float(np.exp(values[count])) if hysteresis else first.hysteresis_rate,
            trend=tuple(map(float, values[-2:])) if trend else (0.0, 0.0),
        )

    steps = np.diff(np.eye(count, len(bounds)), axis=0)
    unit = _COST_UNIT * max(start.cost, problem.samples.worth.sum())
    found = minimize(
        lambda values: (problem.solve(shape(values)).cost - start.cost) / unit,
        np.clip(np.r_[logs, first.trend * trend], *np.array(bounds).T),
        method="SLSQP",
        bounds=bounds,
        constraints=[LinearConstraint(steps, np.log(_LEAST_RATIO))] if count > 1 else [],
        options={"eps": 1e-3, "ftol": 1e-3, "maxiter": _MOST_STEPS},
    )
    return problem.solve(shape(found.x))


def _error_v(problem: Problem, solution: Solution) -> float:
    residual_v = problem.samples.voltage_v - problem.design.parts_v(solution.weights, solution.x).sum(axis=1)
    return float(np.average(abs(residual_v), weights=problem.samples.worth))


def _thevenin(problem: Problem, usual: Shape, tell: Callable[[str], None]) -> Solution:
    """Cui's two steps. Time constants that vary cost the filter a lookup at each step, so they must earn it."""
    starts = [problem.solve(shape) for shape in (usual, *_from_pulses(problem, usual, tell))]
    tell("refining the time constants")
    constant = _refined(problem, min(starts[:2], key=_COST))
    varying = _refined(problem, min([constant, *starts[2:]], key=_COST), trend=True)
    return varying if _error_v(problem, varying) < _WORTH_A_TREND * _error_v(problem, constant) else constant


def search(problem: Problem, tell: Callable[[str], None]) -> tuple[Solution, Noise]:
    form, shape = problem.form, _first_shape(problem)
    tell("fitting the tables")
    for _ in range(2):
        problem.reweigh(problem.solve(shape))
    if form.general:
        tell("finding how resistance falls with current")
        knees = [CHEMISTRIES[problem.chemistry].pace * each for each in _KNEE_C_RATES]
        best = _best_of(problem, problem.solve(shape), [shape._replace(knee_c_rate=each) for each in knees])
        tell("finding the hysteresis")
        best = _best_of(problem, best, [best.shape._replace(hysteresis_rate=each) for each in _RATES])
    elif form.from_pulses:
        best = _thevenin(problem, shape, tell)
    elif form.branches or form.hysteresis:
        tell("refining the time constants and rates")
        # A filter with no gain undoes its main branch either at once or slowly, and no descent leads between the two.
        starts = {shape._replace(time_constants_s=tuple(each * np.array(shape.time_constants_s))) for each in (0.1, 2)}
        best = min((_refined(problem, problem.solve(start)) for start in starts), key=_COST)
    else:
        best = problem.solve(shape)
    tell("finding the model's error")
    problem.reweigh(best)
    best = problem.solve(best.shape)
    return best, problem.reweigh(best)

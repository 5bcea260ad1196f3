"""A sigma-point filter, in the EKF's place: the cubature rule, with 2n points of equal weight.

It sends points through the model's equations where the EKF uses their derivatives. The parameter filter beside it
stays an EKF. `points` is scratch space of 3n + 1 rows: n for a square root, one for the mean, and the points.
"""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner
from bmsd.cell import equations
from bmsd.cell.layout import BRANCH, OCV, SOC, Tables
from bmsd.estimate.layout import (
    BY_STATE,
    DECAY,
    ERROR_STATES,
    OTHER_ROW,
    OTHER_SLOPE,
    OTHER_STATE,
    OTHER_WEIGHT,
    SIGN,
    STATE_GAIN,
    TEMPERATURE,
    Bank,
)


@inner
def draw(bank: Bank, c: int, points: Floats) -> None:
    """Cholesky's square root, which skips the directions that have no variance, and the points from it."""
    n = bank.state.shape[1]
    for j in range(n):
        for i in range(j, n):
            rest = bank.covariance[c, i, j]
            for k in range(j):
                rest -= points[i, k] * points[j, k]
            if i == j:
                points[j, j] = math.sqrt(rest) if rest > 1e-12 * bank.covariance[c, j, j] > 0 else 0.0
            else:
                points[i, j] = rest / points[j, j] if points[j, j] > 0 else 0.0
        for i in range(n):
            step = math.sqrt(n) * points[i, j] if i >= j else 0.0
            points[n + 1 + 2 * j, i], points[n + 2 + 2 * j, i] = bank.state[c, i] + step, bank.state[c, i] - step


@inner
def move(tables: Tables, bank: Bank, c: int, scratch: Floats, points: Floats, current_a: float, dt_s: float) -> None:
    """After `draw` and the EKF's prediction: put the points' moments in place of the branch currents'.

    The other states move linearly, so the two filters agree on them.
    """
    n, row = bank.state.shape[1], scratch[OTHER_ROW, : tables.values.shape[2]]
    cloud, mean = points[n + 1 :], points[n]
    for point in cloud:
        equations.look_up(tables, point[SOC], bank.notes[c, TEMPERATURE], row, scratch[OTHER_SLOPE])
        equations.advance(tables, row, bank.factors[c], point, current_a, dt_s, scratch[OTHER_STATE])
    for i in range(n):
        mean[i] = 0.0
        for point in cloud:
            mean[i] += point[i] / len(cloud)
    for i in range(BRANCH, n - ERROR_STATES):
        bank.state[c, i] = mean[i]
        for j in range(n):
            moment = 0.0
            for point in cloud:
                moment += (point[i] - mean[i]) * (point[j] - mean[j]) / len(cloud)
            moment *= scratch[DECAY, j] if j >= n - ERROR_STATES else 1.0
            bank.covariance[c, i, j] = bank.covariance[c, j, i] = moment


@inner
def observe(
    tables: Tables, bank: Bank, c: int, scratch: Floats, points: Floats, current_a: float, line_v: float
) -> tuple[float, float]:
    """After `spread`: the expected voltage and its variance. Leaves its covariance with the state in STATE_GAIN.

    Unless `line_v` is NaN, the line that has this voltage at the cell's SOC stands for the OCV.
    """
    n, row = bank.state.shape[1], scratch[OTHER_ROW, : tables.values.shape[2]]
    draw(bank, c, points)
    for i in range(n):
        scratch[STATE_GAIN, i] = 0.0
    origin_v = first = second = 0.0
    for number in range(2 * n):
        point = points[n + 1 + number]
        equations.look_up(tables, point[SOC], bank.notes[c, TEMPERATURE], row, scratch[OTHER_SLOPE])
        equations.weigh(tables, bank.factors[c], point, current_a, bank.notes[c, SIGN], scratch[OTHER_WEIGHT])
        volts = equations.total(scratch[OTHER_WEIGHT], row, OCV)
        if not math.isnan(line_v):
            volts += line_v + scratch[BY_STATE, SOC] * (point[SOC] - bank.state[c, SOC]) - row[OCV]
        for error in range(n - ERROR_STATES, n):
            volts += scratch[BY_STATE, error] * point[error]
        origin_v = volts if number == 0 else origin_v
        first, second = first + (volts - origin_v) / (2 * n), second + (volts - origin_v) ** 2 / (2 * n)
        for i in range(n):
            scratch[STATE_GAIN, i] += (volts - origin_v) * (point[i] - bank.state[c, i]) / (2 * n)
    return origin_v + first, max(second - first**2, 0.0)

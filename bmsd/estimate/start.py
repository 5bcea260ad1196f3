"""A cell's first estimate. One linearisation at a wide prior can be far off and sure of itself, so try all SOCs."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import leaf
from bmsd.cell.layout import BRANCH, COLUMNS, COLUMNS_PER_BRANCH, HYSTERESIS, SOC, TIME_CONSTANT, Tables
from bmsd.estimate.correct import voltage_at
from bmsd.estimate.layout import (
    PHASE,
    RESISTANCE_ERROR,
    REST_ERROR,
    RUNNING,
    WINDOW_CHARGE,
    WINDOW_SOC,
    Bank,
)
from bmsd.estimate.tuning import Tuning

# Nothing known: wide enough to be nearly flat from empty to full.
_UNKNOWN_SOC, _UNKNOWN_VARIANCE = 0.5, 0.4**2
_CANDIDATES = 400


@leaf
def begin(tables: Tables, tuning: Tuning, bank: Bank, c: int, current_a: float, soc: float) -> None:
    """Forget the state, and keep the factors. `soc` is a guess, or NaN."""
    state, covariance = bank.state[c], bank.covariance[c]
    for i in range(len(state)):
        state[i] = 0.0
        for j in range(len(state)):
            covariance[i, j] = 0.0
        for a in range(bank.sensitivity.shape[1]):
            bank.sensitivity[c, a, i] = 0.0
    state[SOC] = _UNKNOWN_SOC if math.isnan(soc) else soc
    covariance[SOC, SOC] = _UNKNOWN_VARIANCE if math.isnan(soc) else tuning.initial_soc_variance
    covariance[HYSTERESIS, HYSTERESIS] = 0.5
    # What flows now says little of the last minutes, so a slow branch is not taken to be past 1C.
    lasting_a = min(max(current_a, -tables.capacity_ah), tables.capacity_ah)
    variance = (tuning.start_sigma_c * tables.capacity_ah) ** 2
    for k in range(tables.branches):
        slow = tables.values[0, 0, COLUMNS + COLUMNS_PER_BRANCH * k + TIME_CONSTANT] > tuning.fast_s
        amps = lasting_a if slow else current_a
        state[BRANCH + k] = tuning.start_share * amps
        covariance[BRANCH + k, BRANCH + k] = variance + (0.5 * amps) ** 2
    if tuning.model_error:
        covariance[REST_ERROR, REST_ERROR] = covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = 1.0
    bank.notes[c, PHASE] = RUNNING
    bank.notes[c, WINDOW_SOC] = -1.0
    bank.notes[c, WINDOW_CHARGE] = 0.0


@leaf
def search(
    tables: Tables,
    scratch: Floats,
    temperature_c: float,
    voltage_v: float,
    voltage_variance: float,
    soc: float,
    soc_variance: float,
) -> tuple[float, float]:
    """After `linearise`: the mean and standard deviation of SOC, given its prior and the model's voltage."""
    best = -math.inf
    mass = first = second = 0.0
    for candidate in range(_CANDIDATES + 1):
        z = candidate / _CANDIDATES
        miss_v = voltage_v - voltage_at(tables, scratch, z, temperature_c)
        log_weight = -0.5 * (miss_v**2 / voltage_variance + (z - soc) ** 2 / soc_variance)
        if log_weight > best:
            shrink = math.exp(best - log_weight)
            mass, first, second, best = mass * shrink, first * shrink, second * shrink, log_weight
        weight = math.exp(log_weight - best)
        mass, first, second = mass + weight, first + weight * z, second + weight * z * z
    if not mass > 0:
        return soc, math.sqrt(soc_variance)
    mean = first / mass
    return mean, max(math.sqrt(max(second / mass - mean**2, 0.0)), 1.0 / _CANDIDATES)

"""A cell's first estimate. One linearisation at a wide prior can be far off and sure of itself, so try all SOCs."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell import equations
from bmsd.cell.layout import (
    BRANCH,
    COLUMNS,
    COLUMNS_PER_BRANCH,
    HYSTERESIS,
    HYSTERESIS_V,
    OCV,
    SOC,
    TIME_CONSTANT,
    VOLTAGE_ERROR,
    Tables,
)
from bmsd.estimate import line
from bmsd.estimate.correct import soc_variance
from bmsd.estimate.curve import voltage_at
from bmsd.estimate.layout import (
    AGE_S,
    NEXT_SEARCH_S,
    OTHER_ROW,
    PHASE,
    RESISTANCE_ERROR,
    REST_ERROR,
    ROW,
    STARTING,
    STIR_VARIANCE,
    TEMPERATURE,
    WEIGHT,
    WINDOW_CHARGE,
    WINDOW_SOC,
    Bank,
)
from bmsd.estimate.linearise import variance_at_rest
from bmsd.estimate.tuning import Tuning

# Nothing known: wide enough to be nearly flat from empty to full.
_UNKNOWN_SOC, _UNKNOWN_VARIANCE = 0.5, 0.4**2
_CANDIDATES = 400
# The first voltages say more of the polarisation than of SOC. So the search is made again at these ages, each so many
# times the last, while SOC is still wider than this standard deviation, or the error at rest is this many of its own.
FIRST_AGE_S, _LAST_AGE_S, _LATER, _WIDE, _UNSETTLED = 10.0, 700.0, 4.0, 0.03, 2.0
_WIDENED = 3.0
# A search loses more than it finds where the load's error passes this share of the OCV that SOC's doubt spans.
_DROWNED = 0.7


@inner
def _forget_soc(tuning: Tuning, bank: Bank, c: int, soc: float, variance: float) -> None:
    """Put a guess in its place. The error at rest goes too, since the two cannot be told apart."""
    state, covariance = bank.state[c], bank.covariance[c]
    for forgotten in (SOC, REST_ERROR):
        for i in range(len(state)):
            covariance[forgotten, i] = covariance[i, forgotten] = 0.0
        for a in range(bank.sensitivity.shape[1]):
            bank.sensitivity[c, a, forgotten] = 0.0
    state[SOC], covariance[SOC, SOC], state[REST_ERROR] = soc, variance, 0.0
    covariance[REST_ERROR, REST_ERROR] = 1.0 if tuning.model_error else 0.0
    line.span(bank, c, 0.0)


@seldom
def begin(tables: Tables, tuning: Tuning, bank: Bank, c: int, current_a: float, soc: float) -> None:
    """Forget the state, and keep the factors. `soc` is a guess, or NaN."""
    state, covariance, notes = bank.state[c], bank.covariance[c], bank.notes[c]
    for i in range(len(state)):
        state[i] = 0.0
        for j in range(len(state)):
            covariance[i, j] = 0.0
        for a in range(bank.sensitivity.shape[1]):
            bank.sensitivity[c, a, i] = 0.0
    soc, variance = (_UNKNOWN_SOC, _UNKNOWN_VARIANCE) if math.isnan(soc) else (soc, tuning.initial_soc_variance)
    _forget_soc(tuning, bank, c, soc, variance)
    covariance[HYSTERESIS, HYSTERESIS] = 0.5
    # What flows now says little of the last minutes, so a slow branch is not taken to be past 1C.
    lasting_a = min(max(current_a, -tables.capacity_ah), tables.capacity_ah)
    variance = (tuning.start_sigma_c * tables.capacity_ah) ** 2
    for k in range(tables.branches):
        slow = tables.values[0, 0, COLUMNS + COLUMNS_PER_BRANCH * k + TIME_CONSTANT] > tuning.fast_s
        amps = lasting_a if slow else current_a
        state[BRANCH + k] = tuning.start_share * amps
        covariance[BRANCH + k, BRANCH + k] = variance + (tuning.start_spread * amps) ** 2
    if tuning.model_error:
        covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] = 1.0
    notes[PHASE], notes[AGE_S], notes[NEXT_SEARCH_S] = STARTING, 0.0, FIRST_AGE_S
    notes[WINDOW_SOC], notes[WINDOW_CHARGE] = -1.0, 0.0


@inner
def begins_again(tables: Tables, tuning: Tuning, bank: Bank, c: int) -> bool:
    """Whether another search is due. If so SOC is all but forgotten, so that no voltage counts twice."""
    notes = bank.notes[c]
    if not notes[NEXT_SEARCH_S] <= notes[AGE_S] < _LAST_AGE_S:
        return False
    notes[NEXT_SEARCH_S], soc_sigma = _LATER * notes[AGE_S], math.sqrt(soc_variance(bank, c))
    doubt_v = soc_sigma * (tables.values[0, -1, OCV] - tables.values[0, 0, OCV])
    due = soc_sigma > _WIDE or abs(bank.state[c, REST_ERROR]) > _UNSETTLED
    due = due and notes[STIR_VARIANCE] < (_DROWNED * doubt_v) ** 2
    if due:
        _forget_soc(tuning, bank, c, bank.state[c, SOC], min((_WIDENED * soc_sigma) ** 2, _UNKNOWN_VARIANCE))
    return bool(due)


@inner
def _rested_variance(tuning: Tuning, row: Floats, hysteresis_variance: float) -> float:
    at_rest = variance_at_rest(tuning, row[VOLTAGE_ERROR], row[HYSTERESIS_V])
    return float(at_rest + hysteresis_variance * row[HYSTERESIS_V] ** 2)


@seldom
def search(
    tables: Tables, tuning: Tuning, bank: Bank, c: int, scratch: Floats, innovation: float, variance: float
) -> tuple[float, float]:
    """After `linearise`: the mean and standard deviation of SOC. `variance` is the innovation's, were SOC known."""
    soc, prior_variance = bank.state[c, SOC], bank.covariance[c, SOC, SOC]
    hysteresis_variance = bank.covariance[c, HYSTERESIS, HYSTERESIS]
    voltage_v = innovation + equations.total(scratch[WEIGHT], scratch[ROW, : tables.values.shape[2]], OCV)
    others = max(variance - _rested_variance(tuning, scratch[ROW], hysteresis_variance), tuning.voltage_variance)
    best = -math.inf
    mass = first = second = 0.0
    for candidate in range(_CANDIDATES + 1):
        z = candidate / _CANDIDATES
        miss_v = voltage_v - voltage_at(tables, scratch, z, bank.notes[c, TEMPERATURE], tables.values.shape[2])
        here = others + _rested_variance(tuning, scratch[OTHER_ROW], hysteresis_variance)
        log_weight = -0.5 * (miss_v**2 / here + math.log(here) + (z - soc) ** 2 / prior_variance)
        if log_weight > best:
            shrink = math.exp(best - log_weight)
            mass, first, second, best = mass * shrink, first * shrink, second * shrink, log_weight
        weight = math.exp(log_weight - best)
        mass, first, second = mass + weight, first + weight * z, second + weight * z * z
    if not mass > 0:
        return soc, math.sqrt(prior_variance)
    mean = first / mass
    return mean, max(math.sqrt(max(second / mass - mean**2, 0.0)), 1.0 / _CANDIDATES)


@inner
def settle_at(bank: Bank, c: int, soc: float) -> None:
    """Move the state to the most likely one that has this SOC."""
    pull = (soc - bank.state[c, SOC]) / max(bank.covariance[c, SOC, SOC], 1e-12)
    for i in range(bank.state.shape[1]):
        bank.state[c, i] += bank.covariance[c, i, SOC] * pull
    bank.state[c, SOC] = soc
    bank.state[c, HYSTERESIS] = min(max(bank.state[c, HYSTERESIS], -1.0), 1.0)

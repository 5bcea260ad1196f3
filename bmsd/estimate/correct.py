"""The measurement update of one cell's filters.

This is Plett's dual EKF (2004, part 3, table 3) with two additions that keep the correlation between state and
parameters: the parameter filter counts the state's uncertainty as noise, and the state follows each change of the
parameters along its total derivative. With them the pair equals one joint filter, and its bounds stay honest.
"""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner
from bmsd.cell import equations
from bmsd.cell.layout import (
    BRANCH,
    CHARGE_ERROR,
    CHARGE_OHM,
    CHARGE_SCALE,
    COLUMNS,
    COLUMNS_PER_BRANCH,
    DISCHARGE_OHM,
    DISCHARGE_SCALE,
    HYSTERESIS,
    HYSTERESIS_V,
    LINEAR_OHM,
    LOAD_ERROR,
    OCV,
    SATURATING_OHM,
    SMOOTH_SLOPE,
    SOC,
    TIME_CONSTANT,
    VOLTAGE_ERROR,
    Tables,
)
from bmsd.estimate.layout import (
    BY_FACTOR,
    BY_STATE,
    DIRECT,
    FACTOR_GAIN,
    HIGHEST,
    LOWEST,
    RELAXATION_ERROR,
    RESISTANCE_ERROR,
    REST_ERROR,
    ROW,
    SIGN,
    SLOPE,
    STATE_GAIN,
    STIR_VARIANCE,
    TEMPERATURE,
    WEIGHT,
    Bank,
    Factors,
)
from bmsd.estimate.tuning import Tuning

# An estimate may pass empty or full by this much: a cell can be charged further than the one that was fitted.
_OVERSHOOT = 0.1
# Just after a step of the current, a voltage may be from before it. A branch this quick remembers the step.
_SKEW_S = 1.0


@inner
def variance_at_rest(tuning: Tuning, row: Floats) -> float:
    """Of the error that lasts: the model's, and the sensor's offset."""
    model_v2 = (tuning.rest_gain * row[VOLTAGE_ERROR]) ** 2 + (tuning.hysteresis_share * row[HYSTERESIS_V]) ** 2
    return float(model_v2 + tuning.offset_share**2 * tuning.voltage_variance)


@inner
def error_under_load(tuning: Tuning, row: Floats, charging: bool, untried: float) -> float:
    """A standard deviation, as a share of the polarisation."""
    return math.sqrt(row[CHARGE_ERROR if charging else LOAD_ERROR] ** 2 + tuning.load_floor**2 + untried**2)


@inner
def share_past(current_a: float, tried_a: float) -> float:
    """The share of a current that is beyond what the model was fitted to."""
    return 1.0 - tried_a / abs(current_a) if abs(current_a) > tried_a else 0.0


@inner
def linearise(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, soc: float, current_a: float
) -> tuple[float, float]:
    """The voltage expected at this SOC, and the variance of that part of the model's error which no state carries.

    Leaves the voltage's derivatives in the scratch rows BY_STATE and DIRECT.
    """
    state, columns = bank.state[c], tables.values.shape[2]
    row, slope, weight = scratch[ROW, :columns], scratch[SLOPE, :columns], scratch[WEIGHT]
    by_state, by_factor = scratch[BY_STATE, : len(state)], scratch[BY_FACTOR]
    equations.look_up(tables, soc, bank.notes[c, TEMPERATURE], row, slope)
    equations.weigh(tables, bank.factors[c], state, current_a, bank.notes[c, SIGN], weight)
    sloped = slope[:OCV] if tuning.model_error else slope
    equations.voltage_derivatives(tables, row, sloped, weight, bank.factors[c], state, by_state, by_factor)
    # At rest, the current sensor's noise would pass for a load that costs no voltage.
    resting = abs(current_a) <= tables.rest_current_a
    if tuning.model_error and resting:
        by_factor[DISCHARGE_SCALE] = by_factor[CHARGE_SCALE] = 0.0
    for a in range(len(factors.tracked)):
        scratch[DIRECT, a] = by_factor[factors.tracked[a]]
    fast_v = weight[DISCHARGE_OHM] * row[DISCHARGE_OHM] + weight[CHARGE_OHM] * row[CHARGE_OHM]
    slow_v = lasting_v = 0.0
    for k in range(tables.branches):
        tau_s, volts = row[COLUMNS + COLUMNS_PER_BRANCH * k + TIME_CONSTANT], equations.branch_voltage(weight, row, k)
        fast_v += volts if tau_s <= tuning.fast_s else 0.0
        slow_v += volts if tau_s > tuning.fast_s else 0.0
        lasting_v += volts if tau_s > tuning.relaxation_time_s else 0.0
    expected_v = equations.total(weight, row[:DISCHARGE_OHM], OCV) + fast_v + slow_v
    if not tuning.model_error:
        return expected_v, 0.0

    # The other tables' slopes are too rough to steer by, and change with the load: that would pass for news of SOC.
    by_state[SOC] = row[SMOOTH_SLOPE]
    untried = tuning.past_steady * share_past(state[BRANCH + tables.branches - 1], tuning.steady_a)
    at_rest, slow_share = variance_at_rest(tuning, row), error_under_load(tuning, row, slow_v > 0, untried)
    fast_v *= error_under_load(tuning, row, fast_v > 0, tuning.past_peak * share_past(current_a, tuning.peak_a))
    by_state[REST_ERROR] = math.sqrt(at_rest + (tuning.slow_gain * slow_share * lasting_v) ** 2)
    by_state[RELAXATION_ERROR] = 1.0
    by_state[RESISTANCE_ERROR] = 0.0 if resting else fast_v
    for error in (REST_ERROR, RELAXATION_ERROR, RESISTANCE_ERROR):
        expected_v += by_state[error] * state[error]
    under_load = fast_v**2 + (slow_share * slow_v) ** 2
    bank.notes[c, STIR_VARIANCE] = tuning.relaxation_gain**2 * under_load + tuning.relaxation_floor**2 * at_rest
    skew_v = 0.0
    if tables.branches > 0 and row[COLUMNS + TIME_CONSTANT] <= _SKEW_S:
        quick_ohm = row[DISCHARGE_OHM] + row[COLUMNS + LINEAR_OHM] + row[COLUMNS + SATURATING_OHM]
        skew_v = tuning.skew_gain * quick_ohm * (current_a - state[BRANCH])
    return expected_v, tuning.brief_gain**2 * under_load + skew_v**2


@inner
def spread(bank: Bank, c: int, scratch: Floats) -> tuple[float, float]:
    """The variance of the expected output that comes from the state, and that from the factors.

    Leaves P C' in STATE_GAIN, the output's total derivatives in DIRECT, and their product with the factors'
    covariance in FACTOR_GAIN.
    """
    states, tracked = bank.state.shape[1], bank.sensitivity.shape[1]
    from_state = from_factors = 0.0
    for i in range(states):
        product = 0.0
        for j in range(states):
            product += bank.covariance[c, i, j] * scratch[BY_STATE, j]
        scratch[STATE_GAIN, i] = product
        from_state += product * scratch[BY_STATE, i]
    for a in range(tracked):
        derivative = scratch[DIRECT, a]
        for i in range(states):
            derivative += scratch[BY_STATE, i] * bank.sensitivity[c, a, i]
        scratch[DIRECT, a] = derivative
    for a in range(tracked):
        product = 0.0
        for b in range(tracked):
            product += bank.factor_covariance[c, a, b] * scratch[DIRECT, b]
        scratch[FACTOR_GAIN, a] = product
        from_factors += product * scratch[DIRECT, a]
    return max(from_state, 0.0), max(from_factors, 0.0)


@inner
def correct(
    factors: Factors, bank: Bank, c: int, scratch: Floats, innovation: float, variance: float, from_factors: float
) -> None:
    """After `spread`: the Kalman update. `variance` is the innovation's, were the factors known.

    An infinite `from_factors` leaves the factors as they are.
    """
    state, states, tracked = bank.state[c], bank.state.shape[1], len(factors.tracked)
    per_variance, per_whole = 1.0 / variance, 1.0 / (variance + from_factors)
    for i in range(states):
        gain = scratch[STATE_GAIN, i]
        state[i] += gain * per_variance * innovation
        for j in range(states):
            bank.covariance[c, i, j] -= gain * scratch[STATE_GAIN, j] * per_variance
    for a in range(tracked):
        factor, gain = factors.tracked[a], scratch[FACTOR_GAIN, a]
        before = bank.factors[c, factor]
        after = before + gain * per_whole * innovation
        after = min(max(after, factors.limits[factor, LOWEST]), factors.limits[factor, HIGHEST])
        bank.factors[c, factor] = after
        for b in range(tracked):
            bank.factor_covariance[c, a, b] -= gain * scratch[FACTOR_GAIN, b] * per_whole
        pull = scratch[DIRECT, a] * per_variance
        for i in range(states):
            bank.sensitivity[c, a, i] -= scratch[STATE_GAIN, i] * pull
            state[i] += bank.sensitivity[c, a, i] * (after - before)
    state[SOC] = min(max(state[SOC], -_OVERSHOOT), 1.0 + _OVERSHOOT)
    state[HYSTERESIS] = min(max(state[HYSTERESIS], -1.0), 1.0)

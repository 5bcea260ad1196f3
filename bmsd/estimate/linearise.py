"""The voltage that one cell's filters expect, its derivatives, and how far the model may be off."""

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
from bmsd.estimate import gassing
from bmsd.estimate.layout import (
    BY_FACTOR,
    BY_STATE,
    DIRECT,
    RELAXATION_ERROR,
    RESISTANCE_ERROR,
    REST_ERROR,
    ROW,
    SIGN,
    SLOPE,
    STIR_VARIANCE,
    TEMPERATURE,
    WEIGHT,
    Bank,
    Factors,
)
from bmsd.estimate.tuning import Tuning

# Just after a step of the current, a voltage may be from before it. A branch this quick remembers the step.
_SKEW_S = 1.0
# Other slopes are compared with the OCV's, or on a plateau with this share of the voltage.
_LEAST_SLOPE, _MOST_AGAINST = 0.1, 2.0


@inner
def variance_at_rest(tuning: Tuning, error_v: float, hysteresis_v: float) -> float:
    """Of the error that lasts: the model's, and the sensor's offset."""
    model_v2 = (tuning.rest_gain * error_v) ** 2 + (tuning.hysteresis_share * hysteresis_v) ** 2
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
    equations.voltage_derivatives(tables, row, slope, weight, bank.factors[c], state, by_state, by_factor)
    # At rest, the current sensor's noise would pass for a load that costs no voltage.
    resting = abs(current_a) <= tables.rest_current_a
    if tuning.model_error and resting:
        by_factor[DISCHARGE_SCALE] = by_factor[CHARGE_SCALE] = 0.0
    for a in range(len(factors.tracked)):
        scratch[DIRECT, a] = by_factor[factors.tracked[a]]
    fast_v = weight[DISCHARGE_OHM] * row[DISCHARGE_OHM] + weight[CHARGE_OHM] * row[CHARGE_OHM]
    slow_v = lasting_v = unsure_v2 = 0.0
    for k in range(tables.branches):
        tau_s, volts = row[COLUMNS + COLUMNS_PER_BRANCH * k + TIME_CONSTANT], equations.branch_voltage(weight, row, k)
        fast_v += volts if tau_s <= tuning.fast_s else 0.0
        slow_v += volts if tau_s > tuning.fast_s else 0.0
        lasting_v += volts if tau_s > tuning.relaxation_time_s else 0.0
        unsure_v2 += by_state[BRANCH + k] ** 2 * bank.covariance[c, BRANCH + k, BRANCH + k]
    expected_v = equations.total(weight, row[:DISCHARGE_OHM], OCV) + fast_v + slow_v
    if not tuning.model_error:
        return expected_v, 0.0

    # The other tables' slopes are too rough to steer by, and change with the load: that would pass for news of SOC.
    # Where they undo the OCV's, a correction would push the wrong way, so the voltage counts for less.
    against = (slope[OCV] - by_state[SOC]) / max(row[SMOOTH_SLOPE], _LEAST_SLOPE * row[OCV])
    distrust = 1.0 + (tuning.against_gain * min(max(against, 0.0), _MOST_AGAINST) ** 2) ** 2
    by_state[SOC] = row[SMOOTH_SLOPE]
    gas = tuning.gas_error * gassing.share(soc) if tuning.gasses else 0.0
    untried = tuning.past_steady * share_past(state[BRANCH + tables.branches - 1], tuning.steady_a) + gas * (slow_v > 0)
    at_rest = variance_at_rest(tuning, row[VOLTAGE_ERROR], row[HYSTERESIS_V])
    slow_share = error_under_load(tuning, row, slow_v > 0, untried)
    untried = tuning.past_peak * share_past(current_a, tuning.peak_a) + gas * (fast_v > 0)
    fast_v *= error_under_load(tuning, row, fast_v > 0, untried)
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
    return expected_v, tuning.brief_gain**2 * under_load * distrust + tuning.unsure_share**2 * max(
        unsure_v2, 0.0
    ) + skew_v**2

"""What a cell would do under a constant current, and the largest such current (Plett 2004, part 3, section 3)."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, leaf
from bmsd.cell import equations
from bmsd.cell.layout import (
    CHARGE_SCALE,
    DISCHARGE_OHM,
    DISCHARGE_SCALE,
    OCV,
    SOC,
    VOLTAGE_ERROR,
    Tables,
)
from bmsd.estimate import line
from bmsd.estimate.correct import factor_variance
from bmsd.estimate.curve import voltage_at
from bmsd.estimate.layout import (
    BY_STATE,
    COLD,
    DECAY,
    OTHER_ROW,
    OTHER_SLOPE,
    OTHER_STATE,
    OTHER_WEIGHT,
    PHASE,
    RESISTANCE_ERROR,
    ROW,
    SIGMAS,
    SIGN,
    STIR_VARIANCE,
    TEMPERATURE,
    WEIGHT,
    Bank,
    Factors,
)
from bmsd.estimate.linearise import error_under_load, linearise, share_past
from bmsd.estimate.summary import soc_sigma
from bmsd.estimate.tuning import Tuning

# The search ends within this share of the current, or of the limit's voltage.
_RESOLUTION, _VOLTAGE_RESOLUTION = 2.0**-9, 2.0**-14
_LARGEST_C_RATE, _MOST_GUESSES = 1000.0, 10
# A cell that is fuller than this shows it in its voltage, even on a plateau.
_HIDDEN_UP_TO = 0.97


@inner
def _after(
    tables: Tables, bank: Bank, c: int, scratch: Floats, soc: float, current_a: float, horizon_s: float
) -> tuple[float, float]:
    """After `linearise`: the model's voltage at the horizon, had the cell this SOC now, and the polarisation in it."""
    columns = tables.values.shape[2]
    state, row, weight = scratch[OTHER_STATE], scratch[OTHER_ROW, :columns], scratch[OTHER_WEIGHT]
    for i in range(bank.state.shape[1]):
        state[i] = bank.state[c, i]
    state[SOC] = soc
    equations.advance(tables, scratch[ROW], bank.factors[c], state, current_a, horizon_s, scratch[DECAY])
    equations.look_up(tables, state[SOC], bank.notes[c, TEMPERATURE], row, scratch[OTHER_SLOPE])
    sign = equations.direction(tables, bank.notes[c, SIGN], current_a)
    equations.weigh(tables, bank.factors[c], state, current_a, sign, weight)
    return equations.total(weight, row, OCV), equations.total(weight, row, DISCHARGE_OHM)


@inner
def _present(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, current_a: float
) -> tuple[float, float]:
    """The filter's voltage now, and what it has found the resistances to be just now, as a share too much."""
    stir = bank.notes[c, STIR_VARIANCE]
    volts, _ = linearise(tables, tuning, factors, bank, c, scratch, bank.state[c, SOC], current_a)
    bank.notes[c, STIR_VARIANCE] = stir
    volts += line.departure_v(tables, tuning, bank, c, scratch)
    excess = error_under_load(tuning, scratch[ROW], False, 0.0) * bank.state[c, RESISTANCE_ERROR]
    return volts, min(max(excess, -0.5), 3.0)


@inner
def _search(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    soc: float,
    room_v: float,
    excess: float,
    horizon_s: float,
    limit_v: float,
    way: float,
    ceiling_a: float,
) -> float:
    """After `_present`: the largest magnitude that moves the voltage by `room_v`, had the cell this SOC."""
    row = scratch[ROW, : tables.values.shape[2]]
    load = error_under_load(tuning, row, way < 0, 0.0)
    start_v = voltage_at(tables, scratch, soc, bank.notes[c, TEMPERATURE], len(row))
    start_polarisation_v = equations.total(scratch[WEIGHT], scratch[OTHER_ROW, : len(row)], DISCHARGE_OHM)
    scale = DISCHARGE_SCALE if way > 0 else CHARGE_SCALE
    unknown = factor_variance(factors, bank, c, scale) / bank.factors[c, scale] ** 2
    steepness = tuning.peak_sigmas * tuning.slope_error

    low, high, near_v = 0.0, min(ceiling_a, _LARGEST_C_RATE * tables.capacity_ah), _VOLTAGE_RESOLUTION * limit_v
    amps = high if ceiling_a < math.inf else min(4.0 * tables.capacity_ah, high)
    last_a, last_v = 0.0, -room_v + way * start_polarisation_v
    for step in range(1, 200):
        end_v, polarisation_v = _after(tables, bank, c, scratch, soc, way * amps, horizon_s)
        more_v = way * (start_polarisation_v - polarisation_v)
        released_v = min(max(way * start_polarisation_v, 0.0), max(more_v, 0.0))
        untried = tuning.past_peak * share_past(amps, tuning.peak_a)
        margin = tuning.peak_sigmas * math.sqrt(load**2 + unknown + untried**2)
        doubt_v = margin * math.sqrt((more_v - released_v) ** 2 + (tuning.released_share * released_v) ** 2)
        # Near empty the curve falls away, and its slope is no better known than the SOC of that fall.
        cliff_v = steepness * abs(way * (start_v - end_v) - more_v)
        past_v = way * (start_v - end_v) + excess * more_v + doubt_v + cliff_v - room_v
        low, high = (amps, high) if past_v <= 0 else (low, amps)
        if -2.0 * near_v <= past_v <= 0 or high - low <= _RESOLUTION * max(high, 0.1 * tables.capacity_ah):
            break
        # The bracket is cut where the last two tries point, which takes a third of the steps, or else in half.
        guess_a = amps - (past_v + near_v) * (amps - last_a) / (past_v - last_v)
        if step == 1 and guess_a <= 0:
            guess_a = _RESOLUTION * 0.1 * tables.capacity_ah
        last_a, last_v = amps, past_v
        amps = guess_a if low < guess_a < high and step < _MOST_GUESSES else 0.5 * (low + high)
    return low


@inner
def peak_current(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    present_a: float,
    horizon_s: float,
    limit_v: float,
    way: float,
    ceiling_a: float,
) -> float:
    """The largest magnitude that stays inside `limit_v`. `way` is 1 for discharge and -1 for charge.

    The prediction starts from the voltage that the filter sees now. The change from there is the model's, at the
    unfavourable side of the SOC estimate and with a margin on the polarisation that is still to come.
    """
    now_v, excess = _present(tables, tuning, factors, bank, c, scratch, present_a)
    room_v = way * (now_v - limit_v) - tuning.peak_sigmas * math.sqrt(tuning.voltage_variance) / 3.0
    estimate = bank.state[c, SOC]
    sigma = soc_sigma(tuning, bank, c, scratch[ROW, VOLTAGE_ERROR], scratch[BY_STATE, SOC])
    # A cell may resist charge most near empty, or on a plateau be nearly full. So an unsure one is tried at more SOCs.
    for tried in range(4 if way < 0 and sigma > tuning.narrow else 1):
        soc = estimate + way * (tried - 1) * tuning.peak_sigmas * sigma
        if tried == 3:
            soc = min(estimate + SIGMAS * sigma, _HIDDEN_UP_TO)
        soc = min(max(soc, min(estimate, 0.0)), max(estimate, 1.0))
        ceiling_a = _search(
            tables, tuning, factors, bank, c, scratch, soc, room_v, excess, horizon_s, limit_v, way, ceiling_a
        )
        if ceiling_a == 0:
            break
    return ceiling_a


@leaf
def peak_currents(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    scratch: Floats,
    present_a: float,
    horizons_s: Floats,
    limit_v: float,
    way: float,
    ceiling_a: float,
    peak_a: Floats,
) -> None:
    for h in range(len(horizons_s)):
        for c in range(len(bank.state)):
            if bank.notes[c, PHASE] != COLD:
                peak_a[h, c] = peak_current(
                    tables, tuning, factors, bank, c, scratch, present_a, horizons_s[h], limit_v, way, ceiling_a
                )


@leaf
def voltages_after(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    scratch: Floats,
    present_a: float,
    horizon_s: float,
    current_a: float,
    voltage_v: Floats,
) -> None:
    for c in range(len(bank.state)):
        if bank.notes[c, PHASE] != COLD:
            now_v, excess = _present(tables, tuning, factors, bank, c, scratch, present_a)
            row, weight = scratch[ROW, : tables.values.shape[2]], scratch[WEIGHT]
            end_v, polarisation_v = _after(tables, bank, c, scratch, bank.state[c, SOC], current_a, horizon_s)
            more_v = polarisation_v - equations.total(weight, row, DISCHARGE_OHM)
            voltage_v[c] = now_v + end_v - equations.total(weight, row, OCV) + excess * more_v

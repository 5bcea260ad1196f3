"""What one voltage does to one cell's filters."""

import math
from typing import NamedTuple

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell import equations
from bmsd.cell.layout import DISCHARGE_OHM, DISCHARGE_SCALE, OCV, SOC, Tables
from bmsd.estimate import gassing, line, sigma, trackers
from bmsd.estimate.correct import correct, soc_variance, spread, spread_again
from bmsd.estimate.curve import slope_to_knee
from bmsd.estimate.layout import (
    AGE_S,
    BY_STATE,
    COLD,
    CONTRADICTED,
    CORRECTED,
    KEYED_ON,
    PHASE,
    RELAXATION_ERROR,
    RESIDUAL,
    RESIDUAL_VARIANCE,
    REST_ERROR,
    ROW,
    RUNNING,
    SIGN,
    SINCE_READING_S,
    STARTING,
    STIR_VARIANCE,
    WIDTH,
    Bank,
    Factors,
)
from bmsd.estimate.linearise import linearise
from bmsd.estimate.offset import less_offset
from bmsd.estimate.start import begin, begins_again, search, settle_at
from bmsd.estimate.tuning import Tuning

# In standard deviations: past the first, a voltage is looked into; past the second, the first one after key-on refutes
# the saved SOC; past the third, it is weighed as if it were that many, so that one wild reading moves little.
_UNUSUAL, _CONTRADICTION, _SURPRISE = 2.0, 4.0, 4.0
# An error at rest past this many standard deviations is more likely an error of SOC, whose bound then widens to it.
_IMPLAUSIBLE, _WIDENING_TIME_S, _MOST_DOUBT = 3.0, 600.0, 0.2
_SENSOR_TIME_S = 1.0
_SEARCHES = 2
_FULL = 0.99


class Reading(NamedTuple):
    voltage_v: float
    current_a: float
    """At the voltage's moment."""
    doubt_a: float
    """The current's standard deviation."""


@inner
def _sensor_variance(tuning: Tuning, bank: Bank, c: int, scratch: Floats, reading: Reading) -> float:
    doubt_v = reading.doubt_a * scratch[ROW, DISCHARGE_OHM] * bank.factors[c, DISCHARGE_SCALE]
    return float(tuning.voltage_variance + doubt_v**2)


@inner
def _overfull(bank: Bank, c: int, innovation: float) -> bool:
    """A charger may hold a full cell at any voltage above the model's."""
    return bool(bank.state[c, SOC] > _FULL and innovation > 0)


@seldom
def _try_soc(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, reading: Reading, soc: float
) -> tuple[float, float]:
    """`linearise`, for the paths that are seldom taken: the innovation at this SOC, and its noise."""
    expected_v, brief = linearise(tables, tuning, factors, bank, c, scratch, soc, reading.current_a)
    return reading.voltage_v - expected_v, _sensor_variance(tuning, bank, c, scratch, reading) + brief


@seldom
def _test_saved_soc(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, reading: Reading
) -> None:
    """Before the first voltage after key-on is used: it may refute the SOC, or show that a little charge has moved."""
    centre = bank.state[c, SOC] - bank.notes[c, CORRECTED]
    innovation, noise = _try_soc(tables, tuning, factors, bank, c, scratch, reading, centre)
    if tuning.model_error:
        innovation -= line.straighten(tables, tuning, bank, c, scratch, math.sqrt(soc_variance(bank, c)))[0]
    from_state, from_factors = spread_again(factors, bank, c, scratch)
    surprise = 0.0 if _overfull(bank, c, innovation) else innovation**2 / (from_state + from_factors + noise)
    if surprise > _CONTRADICTION**2:
        begin(tables, tuning, bank, c, reading.current_a, math.nan)
        bank.notes[c, CONTRADICTED] = 1.0
    elif tuning.model_error and surprise > _UNUSUAL**2:
        # It must not pass for a change of capacity.
        moved = min(abs(innovation) / max(scratch[BY_STATE, SOC], 1e-9), _MOST_DOUBT)
        bank.covariance[c, SOC, SOC] += moved**2 * (1.0 - _UNUSUAL**2 / surprise)


@seldom
def _find_soc(
    tables: Tables, tuning: Tuning, factors: Factors, bank: Bank, c: int, scratch: Floats, reading: Reading
) -> None:
    """The update by a search. That is repeated at the SOC which it found, since the noise depends on SOC."""
    notes, soc, soc_sigma = bank.notes[c], bank.state[c, SOC], 1.0
    for searches in range(_SEARCHES + 1):
        innovation, noise = _try_soc(tables, tuning, factors, bank, c, scratch, reading, soc)
        scratch[BY_STATE, SOC] = 0.0
        if notes[PHASE] == STARTING:
            bank.covariance[c, RELAXATION_ERROR, RELAXATION_ERROR] = notes[STIR_VARIANCE]
        from_state, from_factors = spread_again(factors, bank, c, scratch)
        whole = from_state + from_factors + noise
        if searches < _SEARCHES:
            soc, soc_sigma = search(tables, tuning, bank, c, scratch, innovation, whole)
    # The slope that leaves the variance which the search found.
    gained = max(1.0 / soc_sigma**2 - 1.0 / bank.covariance[c, SOC, SOC], 0.0)
    scratch[BY_STATE, SOC], bank.state[c, SOC] = math.sqrt(whole * gained), soc
    from_state, from_factors = spread_again(factors, bank, c, scratch)
    correct(factors, bank, c, scratch, innovation, from_state + noise, from_factors)
    settle_at(bank, c, soc)
    line.span(bank, c, soc_sigma)
    notes[RESIDUAL], notes[RESIDUAL_VARIANCE] = 0.0, whole


@inner
def _doubt_soc(bank: Bank, c: int, scratch: Floats, dt_s: float) -> None:
    excess_v = (abs(bank.state[c, REST_ERROR]) - _IMPLAUSIBLE) * scratch[BY_STATE, bank.state.shape[1] + REST_ERROR]
    if excess_v > 0:
        error, soc, share = bank.state[c, REST_ERROR], bank.state[c, SOC], dt_s / _WIDENING_TIME_S
        # The truth is no further off than the end that the error points to, and may be anywhere on the way there.
        room = max(1.0 - soc if error > 0 else soc, 0.0) / math.sqrt(3.0)
        doubt = min(excess_v / max(scratch[BY_STATE, SOC], 1e-9), room, _MOST_DOUBT) ** 2
        bank.covariance[c, SOC, SOC] += max(doubt - bank.covariance[c, SOC, SOC], 0.0) * min(share, 1.0)
        # Taken off the error, the excess shows in the next innovation again, and goes to SOC.
        bank.state[c, REST_ERROR] -= (error - math.copysign(_IMPLAUSIBLE, error)) * min(share, 1.0)


@inner
def _undo_overshoot(bank: Bank, c: int, scratch: Floats) -> None:
    """An SOC past full does not stand where the error at rest must cancel its voltage. The two give way together."""
    soc, error = bank.state[c, SOC], bank.state[c, REST_ERROR]
    if soc > 1.0 and error < -1.0:
        soc_per_error = scratch[BY_STATE, bank.state.shape[1] + REST_ERROR] / max(scratch[BY_STATE, SOC], 1e-9)
        back = min(soc - 1.0, (-1.0 - error) * soc_per_error)
        bank.state[c, SOC], bank.state[c, REST_ERROR] = soc - back, error + back / soc_per_error


@inner
def _update(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    points: Floats | None,
    reading: Reading,
    dt_s: float,
) -> bool:
    """The usual update. Returns whether the voltage was used."""
    state, notes, careful, soc = bank.state[c], bank.notes[c], tuning.model_error, bank.state[c, SOC]
    expected_v, brief = linearise(tables, tuning, factors, bank, c, scratch, soc - notes[CORRECTED], reading.current_a)
    low, high, line_v = -math.inf, math.inf, math.nan
    if careful:
        e = len(state) + REST_ERROR
        rested_v = scratch[ROW, OCV] + scratch[BY_STATE, e] * state[e]
        more_v, low, high = line.straighten(tables, tuning, bank, c, scratch, math.sqrt(soc_variance(bank, c)))
        expected_v += more_v
        if notes[WIDTH] > tuning.narrow:
            line_v = rested_v + more_v - scratch[BY_STATE, e] * state[e]
    innovation, noise = reading.voltage_v - expected_v, _sensor_variance(tuning, bank, c, scratch, reading) + brief
    from_state, from_factors = spread(bank, c, scratch)
    whole, overfull, leaps = from_state + from_factors + noise, _overfull(bank, c, innovation), False
    notes[RESIDUAL], notes[RESIDUAL_VARIANCE] = 0.0 if notes[PHASE] == STARTING else innovation, whole
    # On float the voltage is the charger's, and says nothing of the cell.
    if tuning.gasses and overfull and reading.current_a <= tables.rest_current_a and notes[PHASE] != STARTING:
        gassing.hold_full(bank, c, equations.decayed(dt_s / tuning.float_time_s))
        return False

    if notes[PHASE] == RUNNING:
        # Readings that come quicker than an error changes share that error.
        noise += tuning.voltage_variance * max(_SENSOR_TIME_S / dt_s - 1.0, 0.0)
        noise += brief * max(tuning.brief_time_s / dt_s - 1.0, 0.0)
        if careful and not overfull and innovation**2 > _UNUSUAL**2 * whole and notes[AGE_S] > tuning.knee_age_s:
            secant = slope_to_knee(tables, bank, c, scratch, innovation)
            leaps = secant > tuning.knee_ratio * scratch[BY_STATE, SOC]
            if leaps:
                scratch[BY_STATE, SOC] = secant
                from_state, from_factors = spread_again(factors, bank, c, scratch)
    if points is not None:
        expected_v, from_state = sigma.observe(tables, bank, c, scratch, points, reading.current_a, line_v)
        innovation = reading.voltage_v - expected_v
    if careful:
        noise += max(innovation**2 / _SURPRISE**2 - (from_state + from_factors + noise), 0.0)
    correct(factors, bank, c, scratch, innovation, from_state + noise, from_factors)
    if careful:
        _undo_overshoot(bank, c, scratch)
    if careful and not overfull:
        _doubt_soc(bank, c, scratch, dt_s)
    # A leap to a knee is real news, so the line goes along with it.
    if careful and not leaps:
        line.confine(tuning, factors, bank, c, scratch, low, high, dt_s)
        notes[CORRECTED] += state[SOC] - soc
    if tuning.simple_trackers and notes[PHASE] != STARTING:
        trackers.track_simply(tables, factors, bank, c, scratch, reading.voltage_v, reading.current_a, dt_s)
    return True


@inner
def measure(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    points: Floats | None,
    voltage_v: float,
    current_a: float,
    doubt_a: float,
) -> None:
    """Use one voltage, with the current of its moment, which is uncertain by `doubt_a`."""
    notes = bank.notes[c]
    if tuning.model_error:
        current_a = less_offset(tables, bank, c, current_a)
    notes[SIGN] = equations.direction(tables, notes[SIGN], current_a)
    if notes[PHASE] == COLD:
        begin(tables, tuning, bank, c, current_a, tuning.initial_soc)
    if tuning.skip_zero_current and abs(current_a) <= tables.rest_current_a:
        return
    reading, used = Reading(voltage_v, current_a, doubt_a), True
    dt_s = max(notes[SINCE_READING_S], 1e-3) if notes[PHASE] == RUNNING else _SENSOR_TIME_S
    if notes[PHASE] == KEYED_ON:
        _test_saved_soc(tables, tuning, factors, bank, c, scratch, reading)
    if tuning.model_error and (notes[PHASE] == STARTING or begins_again(tables, tuning, bank, c)):
        _find_soc(tables, tuning, factors, bank, c, scratch, reading)
    else:
        used = _update(tables, tuning, factors, bank, c, scratch, points, reading, dt_s)
    notes[PHASE], notes[SINCE_READING_S] = RUNNING, 0.0
    if used and tuning.pseudo_measurement:
        trackers.measure_crude_soc(tables, factors, bank, c, scratch, voltage_v, dt_s)
    if tuning.gasses:
        bank.state[c, SOC] = min(bank.state[c, SOC], 1.0)

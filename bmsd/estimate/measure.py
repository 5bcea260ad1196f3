"""What one voltage does to one cell's filters."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner
from bmsd.cell import equations
from bmsd.cell.layout import DISCHARGE_OHM, DISCHARGE_SCALE, SOC, Tables
from bmsd.estimate import sigma, trackers
from bmsd.estimate.correct import correct, linearise, spread
from bmsd.estimate.curve import slope_to_knee, straighten
from bmsd.estimate.layout import (
    BY_FACTOR,
    BY_STATE,
    COLD,
    CONTRADICTED,
    CORRECTED,
    DIRECT,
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
    WEIGHT,
    WIDTH,
    Bank,
    Factors,
)
from bmsd.estimate.predict import soc_variance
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


@inner
def _doubt_soc(bank: Bank, c: int, scratch: Floats, dt_s: float) -> None:
    excess_v = (abs(bank.state[c, REST_ERROR]) - _IMPLAUSIBLE) * scratch[BY_STATE, bank.state.shape[1] + REST_ERROR]
    if excess_v > 0:
        doubt, share = min(excess_v / max(scratch[BY_STATE, SOC], 1e-9), _MOST_DOUBT) ** 2, dt_s / _WIDENING_TIME_S
        bank.covariance[c, SOC, SOC] += max(doubt - bank.covariance[c, SOC, SOC], 0.0) * min(share, 1.0)
        # Taken off the error, the excess shows in the next innovation again, and goes to SOC.
        error = bank.state[c, REST_ERROR]
        bank.state[c, REST_ERROR] -= (error - math.copysign(_IMPLAUSIBLE, error)) * min(share, 1.0)


@inner
def _spread_again(factors: Factors, bank: Bank, c: int, scratch: Floats) -> tuple[float, float]:
    for a in range(len(factors.tracked)):
        scratch[DIRECT, a] = scratch[BY_FACTOR, factors.tracked[a]]
    return spread(bank, c, scratch)


@inner
def _measure_crude_soc(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    voltage_v: float,
    current_a: float,
    dt_s: float,
) -> None:
    drop_v = -equations.total(scratch[WEIGHT], scratch[ROW, : tables.values.shape[2]], DISCHARGE_OHM)
    soc, variance = trackers.crude_soc(tables, bank, c, scratch, voltage_v, drop_v)
    for i in range(scratch.shape[1]):
        scratch[BY_STATE, i] = scratch[DIRECT, i] = 0.0
    scratch[BY_STATE, SOC] = 1.0
    from_state, from_factors = spread(bank, c, scratch)
    variance *= max(trackers.CRUDE_ERROR_TIME_S / dt_s, 1.0)
    correct(factors, bank, c, scratch, soc - bank.state[c, SOC], from_state + variance, from_factors)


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
    state, notes, careful = bank.state[c], bank.notes[c], tuning.model_error
    notes[SIGN] = equations.direction(tables, notes[SIGN], current_a)
    if notes[PHASE] == COLD:
        begin(tables, tuning, bank, c, current_a, tuning.initial_soc)
    if tuning.skip_zero_current and abs(current_a) <= tables.rest_current_a:
        return
    fresh, keyed_on = notes[PHASE] == STARTING, notes[PHASE] == KEYED_ON
    dt_s = _SENSOR_TIME_S if fresh or keyed_on else max(notes[SINCE_READING_S], 1e-3)
    notes[SINCE_READING_S] = 0.0
    around, soc_sigma = state[SOC], math.sqrt(soc_variance(bank, c))
    searching = careful and (fresh or begins_again(tuning, bank, c, soc_sigma))

    # As a rule this runs once. A search runs it again at the SOC that it found, since the noise depends on that.
    searches = 0
    while True:
        expected_v, brief = linearise(tables, tuning, factors, bank, c, scratch, around, current_a)
        if searching:
            scratch[BY_STATE, SOC] = 0.0
        elif careful and soc_sigma > tuning.narrow:
            expected_v += straighten(tables, tuning, bank, c, scratch, soc_sigma)
        if fresh and careful:
            bank.covariance[c, RELAXATION_ERROR, RELAXATION_ERROR] = notes[STIR_VARIANCE]
        innovation = voltage_v - expected_v
        from_state, from_factors = spread(bank, c, scratch)
        noise = tuning.voltage_variance + brief
        noise += (doubt_a * scratch[ROW, DISCHARGE_OHM] * bank.factors[c, DISCHARGE_SCALE]) ** 2
        whole = from_state + from_factors + noise
        overfull = state[SOC] > _FULL and innovation > 0
        if keyed_on and not fresh and not overfull and innovation**2 > _CONTRADICTION**2 * whole:
            begin(tables, tuning, bank, c, current_a, math.nan)
            notes[CONTRADICTED], around, fresh, searching = 1.0, state[SOC], True, careful
        elif searching and searches < _SEARCHES:
            around, soc_sigma = search(tables, tuning, bank, c, scratch, innovation, whole)
            searches += 1
        else:
            break
    notes[PHASE], notes[RESIDUAL], notes[RESIDUAL_VARIANCE] = RUNNING, 0.0 if fresh or searching else innovation, whole

    if searching:
        # The slope that leaves the variance which the search found.
        gained = max(1.0 / soc_sigma**2 - 1.0 / bank.covariance[c, SOC, SOC], 0.0)
        scratch[BY_STATE, SOC], state[SOC] = math.sqrt(whole * gained), around
        notes[WIDTH] = soc_sigma
        from_state, from_factors = _spread_again(factors, bank, c, scratch)
    elif not (fresh or keyed_on):
        # Readings that come quicker than an error changes share that error.
        noise += tuning.voltage_variance * max(_SENSOR_TIME_S / dt_s - 1.0, 0.0)
        noise += brief * max(tuning.brief_time_s / dt_s - 1.0, 0.0)
    if careful and not searching and not overfull and innovation**2 > _UNUSUAL**2 * whole:
        if keyed_on:
            # A little charge was moved while nobody watched. That must not pass for a change of capacity.
            moved = min(abs(innovation) / max(scratch[BY_STATE, SOC], 1e-9), _MOST_DOUBT)
            bank.covariance[c, SOC, SOC] += moved**2 * (1.0 - _UNUSUAL**2 * whole / innovation**2)
        else:
            secant = slope_to_knee(tables, bank, c, scratch, innovation)
            scratch[BY_STATE, SOC] = max(scratch[BY_STATE, SOC], secant)
        from_state, from_factors = _spread_again(factors, bank, c, scratch)
    if points is not None:  # noqa: SIM102 (numba leaves this out of the EKF only if the test stands alone)
        if not searching:
            expected_v, from_state = sigma.observe(tables, bank, c, scratch, points, current_a)
            innovation = voltage_v - expected_v
    if careful and not searching:
        noise += max(innovation**2 / _SURPRISE**2 - (from_state + from_factors + noise), 0.0)
    # On float the voltage is the charger's, and says nothing of the cell.
    floating = tuning.gasses and overfull and current_a <= tables.rest_current_a
    if not floating or fresh or searching:
        correct(factors, bank, c, scratch, innovation, from_state + noise, from_factors)
        if searching:
            settle_at(bank, c, around)
        elif careful and not overfull:
            _doubt_soc(bank, c, scratch, dt_s)
        notes[CORRECTED] = 0.0 if searching else notes[CORRECTED] + state[SOC] - around
        if tuning.simple_trackers and not (fresh or searching):
            trackers.track_simply(tables, factors, bank, c, scratch, voltage_v, current_a, dt_s)
        if tuning.pseudo_measurement:
            _measure_crude_soc(tables, tuning, factors, bank, c, scratch, voltage_v, current_a, dt_s)
    if tuning.gasses:
        state[SOC] = min(state[SOC], 1.0)

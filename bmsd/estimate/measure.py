"""What one voltage does to one cell's filters."""

import math

from bmsd.base.arrays import Floats
from bmsd.base.jit import leaf
from bmsd.cell import equations
from bmsd.cell.layout import DISCHARGE_OHM, DISCHARGE_SCALE, OCV, SOC, Tables
from bmsd.estimate import sigma, trackers
from bmsd.estimate.correct import correct, linearise, soften_slope, spread
from bmsd.estimate.layout import (
    BY_STATE,
    COLD,
    CONTRADICTED,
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
    STIR_VARIANCE,
    TEMPERATURE,
    WEIGHT,
    Bank,
    Factors,
)
from bmsd.estimate.predict import soc_variance
from bmsd.estimate.start import begin, search
from bmsd.estimate.tuning import Tuning

# Past this many standard deviations, the first voltage after key-on refutes the saved SOC.
_CONTRADICTION = 4.0
# Past this many, a voltage is weighed as if it were this many, so that one wild reading moves little.
_SURPRISE = 4.0
# Up to this standard deviation of SOC, the OCV is as good as straight.
_NARROW = 0.01
# An error at rest past this many standard deviations is more likely an error of SOC, whose bound then widens to it.
_IMPLAUSIBLE, _WIDENING_TIME_S = 3.0, 600.0
# Readings closer together than this share one error.
_WHITE_TIME_S = 1.0
_FULL = 0.99


@leaf
def _doubt_soc(bank: Bank, c: int, scratch: Floats, dt_s: float) -> None:
    excess_v = (abs(bank.state[c, REST_ERROR]) - _IMPLAUSIBLE) * scratch[BY_STATE, bank.state.shape[1] + REST_ERROR]
    if excess_v > 0:
        doubt = min(excess_v / max(scratch[BY_STATE, SOC], 1e-9), 0.2) ** 2
        bank.covariance[c, SOC, SOC] += max(doubt - bank.covariance[c, SOC, SOC], 0.0) * min(
            dt_s / _WIDENING_TIME_S, 1.0
        )


@leaf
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


@leaf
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
    state, notes = bank.state[c], bank.notes[c]
    phase, dt_s = notes[PHASE], max(notes[SINCE_READING_S], 1e-3)
    notes[SIGN] = equations.direction(tables, notes[SIGN], current_a)
    fresh = phase == COLD
    if fresh:
        begin(tables, tuning, bank, c, current_a, tuning.initial_soc)
    if tuning.skip_zero_current and abs(current_a) <= tables.rest_current_a:
        return
    if phase != RUNNING:
        dt_s = _WHITE_TIME_S
    notes[PHASE], notes[SINCE_READING_S] = RUNNING, 0.0

    # As a rule this runs once. After a start or a surprise it runs again, at the SOC that a search found.
    around, soc_sigma, searched = state[SOC], math.sqrt(soc_variance(bank, c)), not tuning.model_error
    while True:
        expected_v, white = linearise(tables, tuning, factors, bank, c, scratch, around, current_a)
        if tuning.model_error and soc_sigma > _NARROW:
            soften_slope(tables, scratch, around, soc_sigma, notes[TEMPERATURE])
        if fresh and tuning.model_error:
            bank.covariance[c, RELAXATION_ERROR, RELAXATION_ERROR] = notes[STIR_VARIANCE]
        slope = scratch[BY_STATE, SOC]
        innovation = voltage_v - expected_v - slope * (state[SOC] - around)
        from_state, from_factors = spread(bank, c, scratch)
        noise = (tuning.voltage_variance + white) * max(_WHITE_TIME_S / dt_s, 1.0)
        noise += (doubt_a * scratch[ROW, DISCHARGE_OHM] * bank.factors[c, DISCHARGE_SCALE]) ** 2
        whole = from_state + from_factors + noise
        overfull = state[SOC] > _FULL and innovation > 0
        if phase == KEYED_ON and not fresh and not overfull and innovation**2 > _CONTRADICTION**2 * whole:
            begin(tables, tuning, bank, c, current_a, math.nan)
            notes[CONTRADICTED], fresh = 1.0, True
            around, soc_sigma = state[SOC], math.sqrt(soc_variance(bank, c))
        elif not searched and fresh:
            model_v = equations.total(scratch[WEIGHT], scratch[ROW, : tables.values.shape[2]], OCV)
            others = max(whole - (slope * soc_sigma) ** 2, noise)
            around, soc_sigma = search(
                tables, scratch, notes[TEMPERATURE], voltage_v - expected_v + model_v, others, around, soc_sigma**2
            )
            searched = True
        else:
            break

    if points is not None:  # noqa: SIM102 (numba leaves this out of the EKF only if the test stands alone)
        if not (fresh and tuning.model_error):
            expected_v, from_state = sigma.observe(tables, bank, c, scratch, points, current_a)
            innovation = voltage_v - expected_v
    notes[RESIDUAL], notes[RESIDUAL_VARIANCE] = (0.0 if fresh else innovation), whole
    if tuning.model_error and not fresh:
        noise += max(innovation**2 / _SURPRISE**2 - whole, 0.0)
    # On float the voltage is the charger's, and says nothing of the cell.
    floating = tuning.gasses and state[SOC] > _FULL and current_a <= tables.rest_current_a and innovation > 0
    if not floating or fresh:
        correct(factors, bank, c, scratch, innovation, from_state + noise, from_factors)
        if tuning.model_error and not overfull:
            _doubt_soc(bank, c, scratch, dt_s)
        if tuning.simple_trackers and not fresh:
            trackers.track_simply(tables, factors, bank, c, scratch, voltage_v, current_a, dt_s)
        if tuning.pseudo_measurement:
            _measure_crude_soc(tables, tuning, factors, bank, c, scratch, voltage_v, current_a, dt_s)
    if tuning.gasses:
        state[SOC] = min(state[SOC], 1.0)

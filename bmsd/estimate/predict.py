"""The time update of one cell's filters (Plett 2004, part 3, table 3)."""

from bmsd.base.arrays import Floats
from bmsd.base.jit import inner, seldom
from bmsd.cell import equations
from bmsd.cell.layout import BRANCH, DEPLETION, HYSTERESIS, SOC, VOLTAGE_ERROR, Tables
from bmsd.estimate import gassing, offset, sigma
from bmsd.estimate.correct import is_usual
from bmsd.estimate.layout import (
    AGE_S,
    DECAY,
    OTHER_ROW,
    OTHER_SLOPE,
    PRIOR_VARIANCE,
    RELAXATION_ERROR,
    RESISTANCE_ERROR,
    REST_ERROR,
    SINCE_READING_S,
    STEP_BY_FACTOR,
    STEP_BY_SOC,
    STIR_VARIANCE,
    TEMPERATURE,
    USUAL_STATES,
    USUAL_TRACKED,
    VARIANCE_PER_CAPACITY,
    VARIANCE_PER_S,
    WINDOW_CHARGE,
    Bank,
    Factors,
)
from bmsd.estimate.tuning import Tuning

# Anything below this has died away. Left alone it would turn denormal, which is slow, and would not compress.
_NEGLIGIBLE = 1e-18


@inner
def _decay(bank: Bank, c: int, scratch: Floats, states: int, tracked: int) -> None:
    """P = A P A' and S = A S, for the diagonal of A."""
    covariance, sensitivity = bank.covariance, bank.sensitivity
    for i in range(states):
        for j in range(states):
            value = covariance[c, i, j] * (scratch[DECAY, i] * scratch[DECAY, j])
            covariance[c, i, j] = value if abs(value) > _NEGLIGIBLE else 0.0
    for a in range(tracked):
        for i in range(states):
            value = sensitivity[c, a, i] * scratch[DECAY, i]
            sensitivity[c, a, i] = value if abs(value) > _NEGLIGIBLE else 0.0


@seldom
def _couple(bank: Bank, c: int, scratch: Floats, branches: int) -> None:
    """The rest of A: the column of SOC, where it sets the branches' time constants."""
    covariance, sensitivity, states = bank.covariance, bank.sensitivity, bank.state.shape[1]
    for i in range(BRANCH, BRANCH + branches):
        for j in range(states):
            covariance[c, i, j] += scratch[STEP_BY_SOC, i] * covariance[c, SOC, j]
        for j in range(states):
            covariance[c, j, i] += scratch[STEP_BY_SOC, i] * covariance[c, j, SOC]
        for a in range(sensitivity.shape[1]):
            sensitivity[c, a, i] += scratch[STEP_BY_SOC, i] * sensitivity[c, a, SOC]


@seldom
def _add_parameter_noise(factors: Factors, bank: Bank, c: int, scratch: Floats, dt_s: float) -> None:
    """Q = J Qp J' (Ahrens 2024), for parameters that are drawn anew each second."""
    for factor in range(len(factors.limits)):
        moved = equations.state_moved_by(factor)
        if moved >= 0:
            variance = factors.limits[factor, PRIOR_VARIANCE]
            bank.covariance[c, moved, moved] += scratch[STEP_BY_FACTOR, factor] ** 2 * variance / dt_s


@inner
def drift(factors: Factors, bank: Bank, c: int, travel: float, dt_s: float) -> None:
    """Cells age with use and time, so each factor is a random walk. It is never less known than at the start."""
    for a in range(len(factors.tracked)):
        factor = factors.tracked[a]
        room = factors.limits[factor, PRIOR_VARIANCE] - bank.factor_covariance[c, a, a]
        growth = factors.limits[factor, VARIANCE_PER_CAPACITY] * travel + factors.limits[factor, VARIANCE_PER_S] * dt_s
        bank.factor_covariance[c, a, a] += max(min(growth, room), 0.0)


@inner
def _renewal(tables: Tables, tuning: Tuning, bank: Bank, c: int, current_a: float, travel: float, dt_s: float) -> float:
    """How much of the error at rest is new after a step, as the exponent of its decay.

    Where the model's error grows or shrinks with SOC, that part is another error. And a cell that is still settling
    shows an SOC that moves though no charge is counted.
    """
    z, _ = equations.soc_segment(tables, bank.state[c, SOC])
    t, warmth = equations.temperature_segment(tables, bank.notes[c, TEMPERATURE])
    t += warmth > 0.5
    low_v, high_v = tables.values[t, z, VOLTAGE_ERROR], tables.values[t, z + 1, VOLTAGE_ERROR]
    per_soc = 2 * abs(high_v - low_v) / max((low_v + high_v) * (tables.soc[z + 1] - tables.soc[z]), _NEGLIGIBLE)
    settling_a = abs(bank.state[c, BRANCH + tables.branches - 1]) - abs(current_a) if tables.branches else 0.0
    settled = tuning.settling_gain * max(settling_a, 0.0) * dt_s / (equations.HOUR_S * tables.capacity_ah)
    return float(travel * per_soc + (travel + settled) / tuning.rest_span + dt_s / tuning.rest_time_s)


@inner
def predict(
    tables: Tables,
    tuning: Tuning,
    factors: Factors,
    bank: Bank,
    c: int,
    scratch: Floats,
    points: Floats | None,
    current_a: float,
    doubt_a: float,
    dt_s: float,
) -> None:
    """Move cell `c` on under a constant current, which is uncertain by `doubt_a`."""
    state, covariance, notes = bank.state[c], bank.covariance[c], bank.notes[c]
    columns = tables.values.shape[2]
    row, slope, decay = tables.values[0, 0], scratch[OTHER_SLOPE, :columns], scratch[DECAY, : len(state)]
    if tables.soc_sets_time_constants:
        if points is not None:
            sigma.draw(bank, c, points)
        row = scratch[OTHER_ROW, :columns]
        equations.look_up(tables, state[SOC], notes[TEMPERATURE], row, slope)
    hysteresis = state[HYSTERESIS]
    equations.advance(tables, row, bank.factors[c], state, current_a, dt_s, decay)
    equations.advance_derivatives(
        tables, row, slope, bank.factors[c], state, current_a, dt_s, scratch[STEP_BY_SOC], scratch[STEP_BY_FACTOR]
    )
    per_ampere = dt_s / (equations.HOUR_S * tables.capacity_ah)
    travel, unseen = abs(current_a) * per_ampere, 0.0
    if tuning.model_error:
        net_a = offset.less_offset(tables, bank, c, current_a)
        for k in range(BRANCH, BRANCH + tables.branches):
            state[k] += (1.0 - decay[k]) * (net_a - current_a)
        if abs(current_a) <= tables.rest_current_a and tables.branches:
            travel, unseen = offset.creep(tables, factors, bank, c, scratch, hysteresis, net_a, per_ampere)
    decay[REST_ERROR] = equations.decayed(_renewal(tables, tuning, bank, c, current_a, travel, dt_s))
    decay[RELAXATION_ERROR] = equations.decayed(dt_s / tuning.relaxation_time_s)
    decay[RESISTANCE_ERROR] = equations.decayed(travel / tuning.resistance_span + dt_s / tuning.rest_time_s)
    for error in (REST_ERROR, RELAXATION_ERROR, RESISTANCE_ERROR):
        state[error] *= decay[error]
    for i in range(HYSTERESIS, len(state)):
        state[i] = state[i] if abs(state[i]) > _NEGLIGIBLE else 0.0

    if is_usual(bank):
        _decay(bank, c, scratch, USUAL_STATES, USUAL_TRACKED)
    elif len(state) == USUAL_STATES:
        _decay(bank, c, scratch, USUAL_STATES, len(factors.tracked))
    else:
        _decay(bank, c, scratch, len(state), len(factors.tracked))
    if tables.soc_sets_time_constants:
        _couple(bank, c, scratch, tables.branches)
    if points is not None:  # noqa: SIM102 (numba leaves this out of the EKF only if the test stands alone)
        if tables.soc_sets_time_constants:
            sigma.move(tables, bank, c, scratch, points, current_a, dt_s)
    for a in range(len(factors.tracked)):
        moved = equations.state_moved_by(factors.tracked[a])
        if moved >= 0:
            bank.sensitivity[c, a, moved] += scratch[STEP_BY_FACTOR, factors.tracked[a]]

    covariance[SOC, SOC] += tuning.soc_variance_per_s * dt_s
    if tuning.model_error:
        # A capacity that is not tracked is taken to be wrong in a new way in each discharge.
        per_capacity = tuning.soc_variance_per_capacity + bank.untracked_variance[c, DEPLETION]
        if tuning.gasses and current_a < 0:
            per_capacity += tuning.gas_variance_per_capacity * gassing.share(state[SOC])
        covariance[SOC, SOC] += per_capacity * travel + (doubt_a * per_ampere) ** 2
        if covariance[HYSTERESIS, HYSTERESIS] < 1.0:
            covariance[HYSTERESIS, HYSTERESIS] += tuning.hysteresis_variance_per_capacity * (travel + unseen)
        covariance[REST_ERROR, REST_ERROR] += 1.0 - decay[REST_ERROR] ** 2
        covariance[RELAXATION_ERROR, RELAXATION_ERROR] += notes[STIR_VARIANCE] * (1.0 - decay[RELAXATION_ERROR] ** 2)
        covariance[RESISTANCE_ERROR, RESISTANCE_ERROR] += 1.0 - decay[RESISTANCE_ERROR] ** 2
    if tuning.parameter_noise:
        _add_parameter_noise(factors, bank, c, scratch, dt_s)
    drift(factors, bank, c, travel, dt_s)
    notes[SINCE_READING_S] += dt_s
    notes[AGE_S] += dt_s
    notes[WINDOW_CHARGE] -= scratch[STEP_BY_FACTOR, DEPLETION]
    if tuning.gasses and state[SOC] > 1.0:
        gassing.overcharge(bank, c)

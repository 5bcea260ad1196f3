"""What time that nobody watched does to the filters (Plett 2004, part 3, section 2)."""

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell import CellModel
from bmsd.cell.equations import HOUR_S
from bmsd.cell.layout import BRANCH, HYSTERESIS, SOC, TIME_CONSTANT
from bmsd.cell.tabulate import branch_column
from bmsd.estimate.layout import (
    AGE_S,
    CONTRADICTED,
    KEYED_ON,
    NEXT_SEARCH_S,
    PHASE,
    PRIOR_VARIANCE,
    RELAXATION_ERROR,
    RESISTANCE_ERROR,
    REST_ERROR,
    RUNNING,
    SIGMAS,
    STIR_VARIANCE,
    TEMPERATURE,
    VARIANCE_PER_S,
    WINDOW_SOC,
    Bank,
    Factors,
)
from bmsd.estimate.start import FIRST_AGE_S
from bmsd.estimate.tuning import MONTH_S, Tuning

# An unknown time off may have been none, or as long as this.
_UNKNOWN_OFF_S = 2 * MONTH_S
# A cell goes on relaxing for this long after the model's slowest branch has settled.
_SETTLING_S = HOUR_S
# Hysteresis is kept, but over this long it becomes unsure.
_HYSTERESIS_TIME_S = 6 * MONTH_S
# While nobody measured it, the current is taken to be off by its last value and by this C-rate besides.
_UNSEEN_C_RATE = 0.5
# An SOC that has grown this unsure is searched for, as at a cold start.
_LOST_SIGMA = 0.15


def _time_constants_s(model: CellModel, bank: Bank) -> Floats:
    """By cell and branch, at the nearest node of the tables."""
    tables = model.tables
    t = np.searchsorted(tables.temperature_c[:-1], bank.notes[:, TEMPERATURE])
    z = np.searchsorted(tables.soc[:-1], bank.state[:, SOC])
    return np.asarray(tables.values[t, z][:, [branch_column(k, TIME_CONSTANT) for k in range(tables.branches)]])


def _decay(bank: Bank, decay: Floats, variance: Floats) -> None:
    bank.state[:] *= decay
    bank.covariance[:] *= decay[:, :, None] * decay[:, None, :]
    bank.sensitivity[:] *= decay[:, None, :]
    np.einsum("cii->ci", bank.covariance)[:] += variance


def _await_voltage(bank: Bank) -> None:
    bank.notes[bank.notes[:, PHASE] == RUNNING, PHASE] = KEYED_ON
    bank.notes[:, CONTRADICTED] = 0.0
    bank.notes[:, NEXT_SEARCH_S] = MONTH_S
    lost = bank.covariance[:, SOC, SOC] > _LOST_SIGMA**2
    bank.notes[lost, AGE_S] = bank.notes[lost, NEXT_SEARCH_S] = FIRST_AGE_S
    bank.notes[:, WINDOW_SOC] = -1.0


def widen_for_unseen_current(model: CellModel, bank: Bank, duration_s: float, current_a: Floats | float) -> None:
    """The current may have gone on, stopped or changed. No charge is counted, and the bounds take in all three."""
    branches = slice(BRANCH, BRANCH + model.tables.branches)
    sigma_a = np.hypot(np.broadcast_to(current_a, len(bank.state)), _UNSEEN_C_RATE * model.capacity_ah)
    variance = np.zeros_like(bank.state)
    variance[:, SOC] = np.minimum(sigma_a * duration_s / (HOUR_S * model.capacity_ah) / 2, 0.4) ** 2
    variance[:, HYSTERESIS] = np.minimum(model.tables.hysteresis_rate**2 * variance[:, SOC], 0.5)
    variance[:, branches] = (sigma_a[:, None] * -np.expm1(-duration_s / _time_constants_s(model, bank))) ** 2
    _decay(bank, np.ones_like(variance), variance)
    _await_voltage(bank)


def rest(model: CellModel, tuning: Tuning, factors: Factors, bank: Bank, off_s: float | None) -> None:
    """Self-discharge, dz/dt = -phi z, and the relaxation of the branches. Hysteresis and health are kept."""
    branches = slice(BRANCH, BRANCH + model.tables.branches)
    decay, variance = np.ones_like(bank.state), np.zeros_like(bank.state)
    phi = -np.log1p(-model.self_discharge_per_month) / MONTH_S
    soc = np.clip(bank.state[:, SOC], 0.1, 1.0)
    longest_s = _UNKNOWN_OFF_S if off_s is None else off_s
    loss_bound = soc * model.self_discharge_bound_per_month * longest_s / MONTH_S
    if off_s is None:
        loss_bound += soc * phi * longest_s
        decay[:, branches] = decay[:, RELAXATION_ERROR] = 0.5
        variance[:, branches] = (0.5 * bank.state[:, branches]) ** 2
        variance[:, RELAXATION_ERROR] = bank.state[:, RELAXATION_ERROR] ** 2 + bank.notes[:, STIR_VARIANCE]
    else:
        decay[:, SOC] = np.exp(-phi * off_s)
        decay[:, branches] = np.exp(-off_s / _time_constants_s(model, bank))
        decay[:, RELAXATION_ERROR] = np.exp(-off_s / tuning.relaxation_time_s)
        unsettled = np.exp(-2 * off_s / _SETTLING_S) - decay[:, RELAXATION_ERROR] ** 2
        variance[:, RELAXATION_ERROR] = bank.notes[:, STIR_VARIANCE] * unsettled
    variance[:, SOC] = np.minimum(loss_bound / SIGMAS, 0.4) ** 2
    if tuning.model_error:
        room = np.maximum(1 - bank.covariance[:, HYSTERESIS, HYSTERESIS], 0)
        variance[:, HYSTERESIS] = room * -np.expm1(-longest_s / _HYSTERESIS_TIME_S)
        # The error at rest changes as the cell settles, and with the weather.
        kept = 0.7 + 0.3 * np.exp(-longest_s / _SETTLING_S)
        for error in (REST_ERROR, RESISTANCE_ERROR):
            decay[:, error] = kept * np.exp(-longest_s / tuning.rest_time_s)
            variance[:, error] = 1 - decay[:, error] ** 2
    _decay(bank, decay, variance)
    limits, known = factors.limits[factors.tracked], np.einsum("cii->ci", bank.factor_covariance)
    known += np.clip(limits[:, PRIOR_VARIANCE] - known, 0, limits[:, VARIANCE_PER_S] * longest_s)
    _await_voltage(bank)

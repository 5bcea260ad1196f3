"""A cell that uses every term of the model, with its equations written a second time, in plain NumPy.

The functions take complex numbers, so that a complex step gives their derivatives to the last digit.
"""

import numpy as np

from bmsd.cell import layout

SOC = [0.0, 0.3, 0.6, 1.0]
TEMPERATURES_C = [10.0, 40.0]
KEYS = {
    "capacity_ah": 0.5,
    "charge_efficiency": 0.97,
    "knee_current_a": 0.4,
    "temperature_c": TEMPERATURES_C,
    "soc": SOC,
    "ocv": {"soc": SOC, "voltage_v": [[3.1, 3.6, 3.8, 4.2], [3.2, 3.62, 3.81, 4.19]]},
    "hysteresis": {"voltage_v": [0.02, 0.012, 0.01, 0.015], "instant_v": [0.004, 0.003, 0.001, 0.002], "rate": 3.0},
    "series": {
        "discharge_ohm": [[0.2, 0.13, 0.12, 0.14], [0.1, 0.07, 0.06, 0.08]],
        "charge_ohm": [0.08, 0.1, 0.12, 0.17],
    },
    "branch": [
        {
            "time_constant_s": [3.0, 5.0, 6.0, 9.0],
            "resistance_ohm": [0.05, 0.03, 0.02, 0.04],
            "saturating_ohm": [0.06, 0.04, 0.05, 0.03],
            "charge_saturating_ohm": [0.02, 0.05, 0.07, 0.09],
        },
        {
            "time_constant_s": [[120.0, 90.0, 70.0, 100.0], [80.0, 50.0, 40.0, 70.0]],
            "resistance_ohm": [0.09, 0.06, -0.01, 0.07],
            "saturating_ohm": [0.01, 0.02, 0.03, 0.02],
            "charge_saturating_ohm": [0.03, 0.02, 0.01, 0.04],
        },
    ],
}
STATES = 4
NOMINAL = np.where(np.arange(layout.FACTORS + 2 * layout.FACTORS_PER_BRANCH) == layout.DRAIN, 0.0, 1.0)


def _at(table, soc, temperature_c):
    rows = np.broadcast_to(table, (2, len(SOC)))
    row = rows[0] + (rows[1] - rows[0]) * (temperature_c - TEMPERATURES_C[0]) / np.ptp(TEMPERATURES_C)
    n = np.searchsorted(SOC, soc.real, "right") - 1
    return row[n] + (row[n + 1] - row[n]) * (soc - SOC[n]) / (SOC[n + 1] - SOC[n])


def _of_branch(factors, k, kind):
    return factors[layout.FACTORS + layout.FACTORS_PER_BRANCH * k + kind]


def advance(state, factors, current_a, dt_s, temperature_c):
    soc, hysteresis, *branch_a = state
    efficiency, own_efficiency = (KEYS["charge_efficiency"], factors[layout.EFFICIENCY]) if current_a < 0 else (1, 1)
    moved = efficiency * current_a * dt_s / 3600 / KEYS["capacity_ah"]
    kept = np.exp(-np.sign(current_a) * moved * KEYS["hysteresis"]["rate"] * factors[layout.HYSTERESIS_RATE])
    new = [
        soc - (own_efficiency * moved + factors[layout.DRAIN] * dt_s / 3600) * factors[layout.DEPLETION],
        kept * hysteresis - (1 - kept) * np.sign(current_a),
    ]
    for k, (branch, amps) in enumerate(zip(KEYS["branch"], branch_a, strict=True)):
        tau_s = _at(branch["time_constant_s"], soc, temperature_c) * _of_branch(factors, k, layout.SLOWNESS)
        new.append(np.exp(-dt_s / tau_s) * amps + (1 - np.exp(-dt_s / tau_s)) * current_a)
    return np.array(new)


def voltage(state, factors, current_a, temperature_c):
    """For a current that is not at rest, and so sets the sign of the instantaneous hysteresis."""
    soc, hysteresis, *branch_a = state
    knee_a = KEYS["knee_current_a"]

    def at(table):
        return _at(table, soc, temperature_c)

    def scale(amps):
        return factors[layout.CHARGE_SCALE if amps.real < 0 else layout.DISCHARGE_SCALE]

    volts = at(KEYS["ocv"]["voltage_v"]) - np.sign(current_a) * at(KEYS["hysteresis"]["instant_v"])
    volts += at(KEYS["hysteresis"]["voltage_v"]) * hysteresis * factors[layout.HYSTERESIS_SIZE]
    volts -= scale(current_a) * at(KEYS["series"]["charge_ohm" if current_a < 0 else "discharge_ohm"]) * current_a
    for k, (branch, amps) in enumerate(zip(KEYS["branch"], branch_a, strict=True)):
        saturating_ohm = at(branch["charge_saturating_ohm" if amps.real < 0 else "saturating_ohm"])
        drop_v = at(branch["resistance_ohm"]) * amps + saturating_ohm * knee_a * np.arcsinh(amps / knee_a)
        volts -= scale(amps) * _of_branch(factors, k, layout.WEIGHT) * drop_v
    return volts


def complex_step(function, at):
    """The Jacobian, by output and input."""
    return np.column_stack([np.imag(function(at + 1e-30j * unit)) / 1e-30 for unit in np.eye(len(at))])


def differences(function, at, step=1e-6):
    """The Jacobian by central differences. The last axis is the input."""
    columns = [(function(at + step * unit) - function(at - step * unit)) / (2 * step) for unit in np.eye(len(at))]
    return np.stack(columns, axis=-1)

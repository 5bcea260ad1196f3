"""A cell that shares no code with bmsd: PyBaMM's SPMe with the Chen2020 parameters (LG M50), on a simple cycler."""

import os

import numpy as np

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import pybamm

CAPACITY_AH = 5.0
EMPTY_V, FULL_V = 2.5, 4.2
_CURRENT, _VOLTAGE = "Current function [A]", "Voltage [V]"


class PybammCell:
    """It starts full and rested, and is held at one temperature."""

    def __init__(self, temperature_c):
        parameters = pybamm.ParameterValues("Chen2020")
        parameters.set_initial_state(1.0)
        kelvin = temperature_c + 273.15
        parameters.update({_CURRENT: "[input]", "Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
        model = pybamm.lithium_ion.SPMe()
        model.events = []  # an overshoot is to be measured, not cut off
        solver = pybamm.IDAKLUSolver(output_variables=[_VOLTAGE])
        simulation = pybamm.Simulation(model, parameter_values=parameters, solver=solver)
        simulation.build(inputs={_CURRENT: 0.0})
        self._solver, self._model, self._solution = simulation.solver, simulation.built_model, None
        empty, full, *_ = pybamm.lithium_ion.get_min_max_stoichiometries(parameters, inputs={_CURRENT: 0.0})
        self._full_ah = (full - empty) * parameters.evaluate(model.param.n.Q_init)
        self.temperature_c, self.time_s, self.drawn_ah = temperature_c, 0.0, 0.0

    @property
    def soc(self):
        return 1 - self.drawn_ah / self._full_ah

    def _solve(self, current_a, times_s):
        grid = np.r_[0.0, times_s]
        solution = self._solver.step(
            self._solution, self._model, grid[-1], inputs={_CURRENT: current_a}, t_interp=grid, save=False
        )
        return solution, solution[_VOLTAGE].entries[1:]

    def preview(self, current_a, times_s):
        """The voltages that `hold` would give."""
        return self._solve(current_a, times_s)[1]

    def hold(self, current_a, times_s):
        """Draw a current up to the last of these times from now; gives the voltage at each."""
        self._solution, voltage_v = self._solve(current_a, times_s)
        self.time_s += times_s[-1]
        self.drawn_ah += current_a * times_s[-1] / 3600
        return voltage_v

    def true_limit_a(self, way, edge_v, horizon_s):
        """The largest discharge (`way` 1) or charge (-1) that stays inside `edge_v`, to 0.02 A."""
        allowed_a, refused_a = 0.0, 9 * CAPACITY_AH
        for _ in range(11):
            amps = (allowed_a + refused_a) / 2
            inside = (way * (self.preview(way * amps, horizon_s * np.array([0.01, 0.5, 1])) - edge_v) >= 0).all()
            allowed_a, refused_a = (amps, refused_a) if inside else (allowed_a, amps)
        return (allowed_a + refused_a) / 2


class Cycler:
    """Runs steps on a new cell and logs them, as a tester would."""

    def __init__(self, temperature_c):
        self.cell, self._rows = PybammCell(temperature_c), []
        self.step(0.0, 60, 10)

    def step(self, current_a, duration_s, period_s):
        """False if the cut-off ended it early."""
        times_s = np.unique(np.r_[0.1, np.arange(1, min(duration_s, 20)), np.arange(period_s, duration_s, period_s)])
        times_s = np.r_[times_s, duration_s]
        voltage_v = self.cell.preview(current_a, times_s)
        outside = (voltage_v < EMPTY_V) if current_a > 0 else (voltage_v > FULL_V) & (current_a < 0)
        times_s = times_s[: np.argmax(outside)] if outside.any() else times_s
        if len(times_s):
            start_s, voltage_v = self.cell.time_s, self.cell.hold(current_a, times_s)
            self._rows += [(start_s + t, v, current_a) for t, v in zip(times_s, voltage_v, strict=True)]
        return not outside.any()

    def to_cut_off(self, current_a, period_s):
        # In short steps, because the model has no solution far past empty.
        while self.step(current_a, 0.1 * 3600 / abs(current_a), period_s):
            pass

    def save(self, path):
        rows = np.c_[self._rows, np.full(len(self._rows), self.cell.temperature_c)]
        rows[:, 2] *= -1
        np.savetxt(path, rows, "%.4f", ",", header="Time (s),Voltage (V),Current (A),Temperature (C)", comments="")
        return path


def slow_test(temperature_c):
    cycler = Cycler(temperature_c)
    for way in (1, -1):
        cycler.to_cut_off(way * CAPACITY_AH / 25, 30)
        cycler.step(0.0, 3600, 60)
    return cycler


def pulse_test(temperature_c):
    """10 s pulses of 1, 2 and 4 C each way, at every tenth of the charge."""
    cycler, charged = Cycler(temperature_c), True
    while charged:
        for c_rate in (1, -1, 2, -2, 4, -4):
            cycler.step(c_rate * CAPACITY_AH, 10, 1)
            cycler.step(0.0, 180, 5)
        charged = all(cycler.step(CAPACITY_AH, 72, 4) for _ in range(5))
        cycler.step(0.0, 3600, 30)
    return cycler


def rate_test(temperature_c):
    """A discharge and a tapered charge, at 2 C and then at 1 C."""
    cycler = Cycler(temperature_c)
    for c_rate in (2, 1):
        cycler.to_cut_off(c_rate * CAPACITY_AH, 3)
        cycler.step(0.0, 3600, 30)
        for amps in np.geomspace(c_rate * CAPACITY_AH, CAPACITY_AH / 25, 16):
            cycler.to_cut_off(-amps, 10)
        cycler.step(0.0, 3600, 30)
    return cycler


def write_logs(folder):
    """The tests that a user would run before `bmsd fit`."""
    runs = [(slow_test, 25), *((test, degrees) for test in (pulse_test, rate_test) for degrees in (25, 5))]
    return [test(degrees).save(folder / f"{test.__name__}-{degrees}.csv") for test, degrees in runs]

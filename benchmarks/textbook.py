"""The peer: what one would write with filterpy, cantools and python-can."""

import csv
from pathlib import Path

import can
import cantools
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from bmsd.cell import CellModel

_TIME_CONSTANTS_S = np.array([4.0, 40.0])
_BRANCHES_OHM = np.array([0.005, 0.01])
_SERIES_OHM = 0.025


class TextbookFilter:
    """SOC and two RC branches, with constant parameters. Its matrices are made once, as the step is fixed."""

    def __init__(self, model: CellModel, period_s: float) -> None:
        self._soc = np.linspace(0, 1, 101)
        self._ocv_v = model.ocv_v(self._soc)
        self._slope_v = np.gradient(self._ocv_v, self._soc)
        decay = np.exp(-period_s / _TIME_CONSTANTS_S)
        self.ekf = ekf = ExtendedKalmanFilter(dim_x=3, dim_z=1, dim_u=1)
        ekf.x = np.array([[0.5], [0.0], [0.0]])
        ekf.F = np.diag([1.0, *decay])
        ekf.B = np.array([[-period_s / 3600 / model.capacity_ah, *(_BRANCHES_OHM * (1 - decay))]]).T
        ekf.P, ekf.Q, ekf.R = np.diag([0.04, 1e-6, 1e-6]), np.diag([1e-10, 1e-8, 1e-8]), np.array([[1e-4]])

    def step(self, current_a: float, voltage_v: float) -> None:
        self.ekf.predict(current_a)
        self.ekf.update(voltage_v, self._jacobian, self._voltage_v, hx_args=(current_a,))

    def _jacobian(self, state: np.ndarray) -> np.ndarray:
        return np.array([[np.interp(state[0, 0], self._soc, self._slope_v), -1.0, -1.0]])

    def _voltage_v(self, state: np.ndarray, current_a: float) -> np.ndarray:
        soc, fast_v, slow_v = state[:, 0]
        return np.array([[np.interp(soc, self._soc, self._ocv_v) - fast_v - slow_v - _SERIES_OHM * current_a]])


def replay(capture: Path, dbc: Path, model: CellModel, series: int, period_s: float, out: Path) -> None:
    """Write each cell's SOC and bound once a second. It has no limits, faults or parameter filter."""
    database = cantools.database.load_file(dbc)
    filters = {f"Cell_{cell:04}": TextbookFilter(model, period_s) for cell in range(1, series + 1)}
    current_a, second = 0.0, 1
    with can.LogReader(capture) as frames, out.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["time_s", "cell", "soc", "soc_bound"])
        for frame in frames:
            if frame.timestamp >= second:
                ekfs = enumerate((each.ekf for each in filters.values()), 1)
                writer.writerows((second, cell, ekf.x[0, 0], 3 * ekf.P[0, 0] ** 0.5) for cell, ekf in ekfs)
                second += 1
            for name, value in database.decode_message(frame.arbitration_id, frame.data).items():
                if name == "PackCurrent":
                    current_a = value
                elif name in filters:
                    filters[name].step(current_a, value)

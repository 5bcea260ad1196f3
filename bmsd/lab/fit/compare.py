"""A model's voltage beside a run's, and the SOC at which the two agree best."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell import CellModel, layout
from bmsd.lab.fit.runs import Run
from bmsd.lab.fit.samples import look_up_rows, soc_of, weigh_run

_PLACING_ROWS, _PLACING_STEP = 2000, 0.002
# A run may reach this far past empty, where it goes deeper than those that the model has seen.
_DEEPER = 0.1


class Comparison(NamedTuple):
    """One run's measured rows, with the model's voltage for the same current and no filter."""

    name: str
    anchor: str
    time_s: Floats
    soc: Floats
    temperature_c: Floats
    measured_v: Floats
    modelled_v: Floats

    @property
    def rms_error_v(self) -> float:
        return float(np.sqrt(np.mean((self.measured_v - self.modelled_v) ** 2)))


def compare(model: CellModel, run: Run) -> Comparison:
    rows = np.flatnonzero(run.measured)
    soc, temperature_c = soc_of(run, model.capacity_ah)[rows], run.temperature_c[rows]
    modelled_v = np.einsum(
        "rc,rc->r", weigh_run(model.tables, run, rows), look_up_rows(model.tables, soc, temperature_c)
    )
    return Comparison(run.name, run.anchor, run.time_s[rows], soc, temperature_c, run.voltage_v[rows], modelled_v)


def place(model: CellModel, run: Run) -> Run:
    """Anchor a run that is never full. Its resistance may differ from the model's, so its rests count the most."""
    rows = np.flatnonzero(run.measured)
    rows = np.unique(rows[np.linspace(0, len(rows) - 1, _PLACING_ROWS).astype(int)])
    top_ah, span = run.charge_ah.min(), np.ptp(run.charge_ah) / model.capacity_ah
    centred = replace(run, charge_ah=run.charge_ah - top_ah + (1 - span) / 2 * model.capacity_ah)
    weights, depth = weigh_run(model.tables, centred, rows), (run.charge_ah[rows] - top_ah) / model.capacity_ah

    def cost(top_soc: float) -> float:
        values = look_up_rows(model.tables, top_soc - depth, run.temperature_c[rows])
        parts = weights * values
        load_v, miss_v = parts[:, layout.DISCHARGE_OHM :].sum(axis=1), run.voltage_v[rows] - parts.sum(axis=1)
        precision = 1 / (np.median(values[:, layout.VOLTAGE_ERROR]) ** 2 + (0.1 * load_v) ** 2)
        excess = np.clip((precision * load_v) @ miss_v / (precision @ load_v**2 + 1e-12), -0.5, 1.0)
        return float(np.sqrt(precision) @ abs(miss_v - excess * load_v) / np.sqrt(precision).sum())

    top_soc = min(np.arange(1.0, min(max(span - _DEEPER, 0), 0.99), -_PLACING_STEP), key=cost)
    return replace(run, charge_ah=run.charge_ah - top_ah + (1 - top_soc) * model.capacity_ah, anchor="its voltage")

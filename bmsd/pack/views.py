"""The pack and its cells as the snapshot shows them. Health lasts; all else is withdrawn once it is stale."""

import math
from typing import Any

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.estimate.batch import PEAK_HORIZON_S
from bmsd.pack.headroom import OcvCurve, SocWindow, headroom_ah, pack_soc, usable_ah
from bmsd.pack.intake import Intake
from bmsd.pack.live import Live
from bmsd.pack.outlook import SURVEY_EVERY_S
from bmsd.pack.snapshot import CellsView, Initialisation, PackView, Status

# A cell's life is commonly taken to end at 80 % of its capacity, or at twice its resistance.
_SPENT_CAPACITY_FADE, _SPENT_POWER_FADE = 0.2, 0.5
# Until the cells differ by this share of a life, the weakest would be named by noise.
_TOLD_APART = 0.002
_SIDES = np.array([[-1.0], [0.0], [1.0]])


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Viewer:
    def __init__(self, name: str, intake: Intake, window: SocWindow, curve: OcvCurve) -> None:
        self._name, self._intake, self._window, self._curve = name, intake, window, curve
        sizes = intake.layout.module_sizes if sum(intake.layout.module_sizes) == intake.series else (intake.series,)
        self._module = np.repeat(np.arange(1, len(sizes) + 1), sizes)
        self._module.flags.writeable = False
        self._peak_a, self._peak_s = np.full(intake.cells, math.nan), -math.inf

    def _peak_discharge_a(self, now: Live) -> Floats:
        estimator, lowest_v = self._intake.estimator, self._intake.model.ratings.voltage_min_v
        recent = 0 <= now.now_s - self._peak_s < SURVEY_EVERY_S
        if lowest_v is not None and not recent and now.fresh.any():
            self._peak_a = estimator.peak_current_a([PEAK_HORIZON_S], lowest_v, charging=False)[0]
            self._peak_s = now.now_s if np.isfinite(self._peak_a).all() else -math.inf
        return self._peak_a

    def cells(self, now: Live) -> CellsView:
        intake, estimator = self._intake, self._intake.estimator
        withdrawn = np.where(now.fresh, 0.0, math.nan)
        columns: dict[str, Any] = {
            "voltage_v": now.voltage_v,
            "temperature_c": now.temperatures.by_cell_c,
            "soc": estimator.soc + withdrawn,
            "soc_bound": estimator.soc_bound + withdrawn,
            "capacity_ah": estimator.capacity_ah.copy(),
            "capacity_bound_ah": estimator.capacity_bound_ah.copy(),
            "resistance_ohm": estimator.resistance_ohm.copy(),
            "resistance_bound_ohm": estimator.resistance_bound_ohm.copy(),
            "capacity_fade": 1 - estimator.capacity_ah / intake.model.capacity_ah,
            # At a given voltage limit, peak power goes with the inverse of resistance.
            "power_fade": 1 - intake.nominal_resistance_ohm / estimator.resistance_ohm,
            "peak_discharge_a": self._peak_discharge_a(now) + withdrawn,
            "stale": ~now.fresh,
        }
        if intake.cells < intake.series:
            columns = {name: np.repeat(values, intake.series) for name, values in columns.items()}
        for values in columns.values():
            values.flags.writeable = False
        return CellsView(module=self._module, **columns)

    def pack(self, now: Live, cells: CellsView, status: Status, reason: str | None, began: Initialisation) -> PackView:
        soc = soc_bound = energy_wh = capacity_ah = math.nan
        if now.all_fresh:
            socs = cells.soc + _SIDES * cells.soc_bound
            gives_ah, takes_ah = usable_ah(headroom_ah(socs, cells.capacity_ah, self._window))
            low, soc, high = map(pack_soc, gives_ah.tolist(), takes_ah.tolist())
            soc_bound, capacity_ah = max(soc - low, high - soc), gives_ah[1] + takes_ah[1]
            energy_wh = self._curve.energy_wh(cells.soc, cells.capacity_ah, gives_ah[1])
        voltage_v, capacity_fade = float(cells.voltage_v.sum()), _known(cells.capacity_fade.max())
        named = capacity_fade is not None and self._intake.layout.cell_voltages
        worn = cells.capacity_fade / _SPENT_CAPACITY_FADE + cells.power_fade / _SPENT_POWER_FADE
        named = named and bool(np.ptp(worn) > _TOLD_APART)
        return PackView(
            name=self._name,
            status=status,
            reason=reason,
            voltage_v=_known(voltage_v),
            current_a=_known(now.current_a),
            power_w=_known(voltage_v * now.current_a),
            soc=_known(soc),
            soc_bound=_known(soc_bound),
            soc_min=_known(cells.soc.min()),
            soc_max=_known(cells.soc.max()),
            temperature_min_c=_known(now.temperatures.coldest_c),
            temperature_max_c=_known(now.temperatures.hottest_c),
            energy_wh=_known(energy_wh),
            capacity_ah=_known(capacity_ah),
            # One current flows through the string, so its worst cell sets each.
            capacity_fade=capacity_fade,
            power_fade=_known(cells.power_fade.max()),
            weakest_cell=int(worn.argmax()) + 1 if named else None,
            initialisation=began,
        )

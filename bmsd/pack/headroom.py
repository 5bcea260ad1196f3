"""The charge and energy that the cells can still give and take."""

from typing import NamedTuple

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell import CellModel


class SocWindow(NamedTuple):
    low: float
    high: float


class Headroom(NamedTuple):
    discharge: Floats
    charge: Floats


def headroom_ah(soc: Floats, capacity_ah: Floats, window: SocWindow) -> Headroom:
    """Charge that each cell can still give and take inside the SOC window. Negative for a cell outside it."""
    return Headroom(discharge=(soc - window.low) * capacity_ah, charge=(window.high - soc) * capacity_ah)


def usable_ah(room: Headroom) -> tuple[Floats, Floats]:
    """The charge that the string can give, and the charge that it can take. Cells are on the last axis."""
    return np.maximum(room.discharge.min(axis=-1), 0.0), np.maximum(room.charge.min(axis=-1), 0.0)


def pack_soc(give_ah: float, take_ah: float) -> float:
    return give_ah / (give_ah + take_ah) if give_ah > 0 else 0.0


class OcvCurve:
    """The OCV at 25 C, tabulated for what is asked of it in every tick."""

    def __init__(self, model: CellModel) -> None:
        self._soc = np.linspace(0.0, 1.0, 501)
        ocv_v = model.ocv_v(self._soc)
        self._rising_v = np.maximum.accumulate(ocv_v)
        self._area_v = np.append(0.0, np.cumsum((ocv_v[1:] + ocv_v[:-1]) / 2 * np.diff(self._soc)))

    def energy_wh(self, soc: Floats, capacity_ah: Floats, drawn_ah: float) -> float:
        """What the cells give while `drawn_ah` leaves each, without the loss in their resistance."""
        before, after = (np.interp(each, self._soc, self._area_v) for each in (soc, soc - drawn_ah / capacity_ah))
        return float((before - after) @ capacity_ah)

    def ocv_v(self, soc: Floats) -> Floats:
        return np.asarray(np.interp(soc, self._soc, self._rising_v))

    def soc_spread(self, soc: Floats, shift_v: Floats) -> Floats:
        """How far from `soc` a cell is whose OCV is higher by `shift_v`, or lower."""
        return np.asarray(abs(np.interp(self.ocv_v(soc) + shift_v, self._rising_v, self._soc) - soc))

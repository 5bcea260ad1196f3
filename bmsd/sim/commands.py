"""The simulated vehicle's and boards' side of CAN out: what they have been told, and whether it still holds."""

import math

import can
import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.bus import module_board as board
from bmsd.bus.transmit import OutputSettings

HORIZON_S = 10.0
"""The vehicle follows the limit whose horizon is nearest to this."""


class Commands:
    """A command lapses `timeout_s` after its counter last moved, so a dead or looping daemon allows nothing."""

    def __init__(self, settings: OutputSettings, series: int, timeout_s: float = 2.0) -> None:
        self._series, self._timeout_s = series, timeout_s
        self._layouts = {
            settings.frame_id(layout, index): (layout, index)
            for layout in (board.DISCHARGE_LIMIT, board.CHARGE_LIMIT, board.BALANCE)
            for index in range(layout.count(min(series, board.MAX_CELLS)))
        }
        self._heard: dict[board.Layout, dict[int, tuple[float, list[float]]]] = {
            layout: {} for layout, _ in self._layouts.values()
        }

    def hear(self, frame: can.Message, now_s: float) -> None:
        """Take any frame from the bus; those that are not commands are ignored."""
        if frame.is_extended_id or frame.is_error_frame or frame.arbitration_id not in self._layouts:
            return
        layout, index = self._layouts[frame.arbitration_id]
        if len(frame.data) == layout.length:
            values, before = layout.unpack(frame.data), self._heard[layout].get(index)
            if before is None or before[1][0] != values[0]:
                self._heard[layout][index] = now_s, values

    def _standing(self, layout: board.Layout, now_s: float) -> dict[int, list[float]]:
        """By frame number, the values after the counter."""
        heard = self._heard[layout].items()
        return {index: values[1:] for index, (heard_s, values) in heard if now_s - heard_s <= self._timeout_s}

    def _limit_a(self, layout: board.Layout, now_s: float, pack_v: float) -> float:
        limits = self._standing(layout, now_s).values()
        _, current_a, power_w = min(limits, key=lambda each: abs(each[0] - HORIZON_S), default=(0.0, 0.0, 0.0))
        return min(current_a, power_w / pack_v if pack_v > 0 else math.inf)

    def limited(self, demand_a: Floats, now_s: float, pack_v: float) -> Floats:
        """`demand_a`, inside the limits of current and of power."""
        most_a, least_a = (self._limit_a(each, now_s, pack_v) for each in (board.DISCHARGE_LIMIT, board.CHARGE_LIMIT))
        return np.clip(demand_a, -least_a, most_a)

    def balancing(self, now_s: float) -> Ints:
        """By cell: 1 to buck, -1 to boost, else 0."""
        size = board.BALANCE_CELLS
        actions, bits = np.zeros(self._series + size, np.int64), np.arange(size)
        for index, (buck, boost) in self._standing(board.BALANCE, now_s).items():
            actions[index * size : (index + 1) * size] = (int(buck) >> bits & 1) - (int(boost) >> bits & 1)
        return actions[: self._series]

"""The balancer's current, as far as it is known."""

import math

import numpy as np

from bmsd.base.arrays import Floats
from bmsd.cell.equations import HOUR_S
from bmsd.pack.sensors import Channels
from bmsd.pack.settings import EqualizationSettings


class Balancer:
    def __init__(self, settings: EqualizationSettings, reports: Channels) -> None:
        self._settings, self._reports = settings, reports
        self.told = np.zeros(len(reports.value))
        """By cell: 1 while the targets say buck, and -1 while they say boost."""
        self.drawn_ah = np.zeros(len(reports.value))
        """Out of each cell, since this was last cleared."""

    @property
    def _reported(self) -> bool:
        return bool(self._reports.heard_s.max() > -math.inf)

    @property
    def counted(self) -> bool:
        return self._settings.current_a is not None and (self._settings.commanded or self._reported)

    def draw_a(self, duration_s: float, oldest_s: float) -> Floats | None:
        """The current out of each cell, which is counted for `duration_s`. A report outranks a command."""
        if self._settings.current_a is None or not self.counted:
            return None
        way = self.told * self._settings.commanded
        if self._reported:
            way = np.where(self._reports.since(oldest_s) > 0.5, 1.0, np.minimum(way, 0.0))
        current_a: Floats = way * self._settings.current_a
        self.drawn_ah += current_a * (duration_s / HOUR_S)
        return current_a

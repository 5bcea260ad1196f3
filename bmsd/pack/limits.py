"""Power limits (Plett 2004, part 3, section 3)."""

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from bmsd.cell.equations import HOUR_S
from bmsd.pack.faults import Factor, FaultBoard
from bmsd.pack.headroom import SocWindow, headroom_ah
from bmsd.pack.intake import Intake
from bmsd.pack.live import Live
from bmsd.pack.misfits import Misfits
from bmsd.pack.outlook import Bisection, Hppc
from bmsd.pack.settings import LimitSettings
from bmsd.pack.snapshot import Limit

_CURRENT = attrgetter("current_a")
_POWER_STEPS, _POWER_TOLERANCE = 12, 1e-3
# Noise moves the estimates by less than this share of the voltage, and of the capacity. A limit does not follow a rise
# of that size, so that a charger that obeys it does not chatter.
_VOLTAGE_PLAY, _SOC_PLAY = 0.0005, 0.002


class Bound(NamedTuple):
    """A current's magnitude, with the constraint and the cell that set it."""

    current_a: float
    by: str
    cell: int | None = None


def _lowest(bounds: list[Bound]) -> Bound:
    """The first of equals."""
    return min(bounds, key=_CURRENT)


class Direction:
    """The limits for discharge, or for charge."""

    def __init__(self, intake: Intake, settings: LimitSettings, charging: bool) -> None:
        self._intake, self._estimator, self._settings = intake, intake.estimator, settings
        self._charging, self._way = charging, -1.0 if charging else 1.0
        ratings, name = intake.model.ratings, "charge" if charging else "discharge"
        self._voltage_v = ratings.voltage_max_v if charging else ratings.voltage_min_v
        self._rated_a: float = getattr(ratings, f"{name}_current_a") or math.inf
        coldest_c, hottest_c = (getattr(ratings, f"{name}_temperature_{end}_c") for end in ("min", "max"))
        self._coldest_c: float = -math.inf if coldest_c is None else coldest_c
        self._hottest_c: float = math.inf if hottest_c is None else hottest_c
        self._cap_a: float = getattr(settings, f"{name}_current_a") or math.inf
        self._cap_w: float = getattr(settings, f"{name}_power_w") or math.inf
        method = Hppc if settings.method == "hppc" else Bisection
        self._outlook = method(intake, settings.horizons_s, self._voltage_v or math.nan, charging)
        self._misfits = Misfits(intake, settings.horizons_s, self._voltage_v or math.nan, charging)
        self._last_a: list[float] | None = None
        self._last_s = -math.inf

    def _cell(self, row: int | np.integer) -> int | None:
        return int(row) + 1 if self._intake.layout.cell_voltages else None

    def close(self, now_s: float, why: str) -> list[tuple[Bound, float]]:
        """No current. The first limits of a run need no ramp, since nothing has fallen."""
        horizons = len(self._settings.horizons_s)
        self._outlook.forget()
        if self._last_a is not None:
            self._last_a, self._last_s = [0.0] * horizons, now_s
        return [(Bound(0.0, why), 0.0)] * horizons

    def limits(self, now: Live, faults: Factor) -> list[tuple[Bound, float]]:
        """The current and the power, for each horizon."""
        if self._voltage_v is None:
            return self.close(now.now_s, "unrated")
        nearest = int(now.voltage_v.argmax() if self._charging else now.voltage_v.argmin())
        room_v = self._way * (float(now.voltage_v[nearest]) - self._voltage_v)
        bound = _lowest([Bound(self._rated_a, "current"), Bound(self._cap_a, "pack_current"), *self._derated(now)])
        peaks = self._outlook.peaks(now, bound.current_a, nearest, room_v)
        peaks = [min(both) for both in zip(peaks, self._misfits.peaks(now), strict=True)]
        if room_v < 0:
            bound = _lowest([bound, self._past_rating(nearest, -room_v)])
        room_ah, room_cell = self._room_ah()

        limits = []
        for h, (horizon_s, (peak_a, row)) in enumerate(zip(self._settings.horizons_s, peaks, strict=True)):
            # A current that is held for this horizon is held through each shorter one too, so `bound` only falls.
            by_soc = Bound(room_ah * HOUR_S / horizon_s, "soc", room_cell)
            bound = self._under_cap(_lowest([bound, Bound(peak_a, "voltage", self._cell(row)), by_soc]), h)
            allowed = bound if faults.share == 1 else Bound(bound.current_a * faults.share, "fault", faults.cell)
            allowed = self._recovered(allowed, h, now.now_s, nearest)
            limits.append((allowed, min(self._power_w(h, allowed.current_a), self._cap_w)))
        self._last_a, self._last_s = [bound.current_a for bound, _ in limits], now.now_s
        return limits

    def _power_w(self, h: int, current_a: float, exact: bool = False) -> float:
        return current_a * max(self._outlook.voltage_v(h, current_a, exact), 0.0) if current_a > 0 else 0.0

    def _under_cap(self, bound: Bound, h: int) -> Bound:
        if self._cap_w == math.inf or (power_w := self._power_w(h, bound.current_a)) <= self._cap_w:
            return bound
        current_a = bound.current_a
        for _ in range(_POWER_STEPS):
            current_a *= self._cap_w / power_w
            power_w = self._power_w(h, current_a, exact=True)
            if not power_w > 0 or abs(power_w / self._cap_w - 1) < _POWER_TOLERANCE:
                break
        return Bound(min(current_a, bound.current_a), "pack_power")

    def _derated(self, now: Live) -> list[Bound]:
        """By each sensor's last value, however old: losing a thermistor must not lift a limit."""
        sensors = self._intake.sensors.temperature
        if self._charging and len(sensors.value) and math.isnan(now.temperatures.coldest_c):
            # The cells may be freezing, and a charge would then plate lithium.
            return [Bound(0.0, "temperature")]
        inside_c = np.minimum(sensors.value - self._coldest_c, self._hottest_c - sensors.value)
        margin_c = float(np.fmin.reduce(inside_c, initial=math.inf))
        if margin_c >= self._settings.derate_band_c:
            return []
        row = sensors.first_row[np.argmax(inside_c == margin_c)]
        current_a = self._rated_a * margin_c / self._settings.derate_band_c if margin_c > 0 else 0.0
        return [Bound(current_a, "temperature", self._cell(row))]

    def _past_rating(self, row: int, past_v: float) -> Bound:
        """A reading past the rating cuts the limit at once, whether or not the filters believe it."""
        current_a, resistance_ohm = self._intake.screen.load_at_reading(row)
        inside_a = self._way * current_a - past_v / resistance_ohm
        return Bound(inside_a if inside_a > 0 else 0.0, "voltage", self._cell(row))

    def _room_ah(self) -> tuple[float, int | None]:
        """The least charge that a cell can surely move before it leaves the SOC window."""
        settings, estimator = self._settings, self._estimator
        # A cell must be let to reach its voltage rating: only there does LFP learn its SOC, and lead-acid floats there.
        if self._charging and settings.soc_max == 1:
            return math.inf, None
        soc = estimator.soc - self._way * np.minimum(estimator.soc_bound, settings.soc_margin_max)
        capacity_ah = np.maximum(estimator.capacity_ah - estimator.capacity_bound_ah, estimator.capacity_ah / 2)
        room = headroom_ah(soc, capacity_ah, SocWindow(settings.soc_min, settings.soc_max))
        room_ah = room.charge if self._charging else room.discharge
        row = room_ah.argmin()
        return max(float(room_ah[row]), 0.0), self._cell(row)

    def _recovered(self, bound: Bound, h: int, now_s: float, nearest: int) -> Bound:
        """A limit falls at once, and rises on the ramp."""
        if self._last_a is None or not self._settings.ramp_s or bound.current_a <= self._last_a[h]:
            return bound
        play_a = 0.0
        if bound.by == "voltage":
            play_a = _VOLTAGE_PLAY * self._intake.screen.mid_v / self._intake.screen.load_at_reading(nearest)[1]
        elif bound.by == "soc":
            play_a = _SOC_PLAY * self._intake.model.capacity_ah * HOUR_S / self._settings.horizons_s[h]
        bound = bound._replace(current_a=max(self._last_a[h], bound.current_a - play_a))
        full_a = min(self._rated_a, self._cap_a)
        rise_a = (full_a if full_a < math.inf else bound.current_a) / self._settings.ramp_s
        ramp_a = self._last_a[h] + rise_a * max(now_s - self._last_s, 0.0)
        return bound if bound.current_a <= ramp_a else Bound(ramp_a, "ramp", bound.cell)


class Limiter:
    def __init__(self, intake: Intake, settings: LimitSettings) -> None:
        self._settings = settings
        self._discharge, self._charge = (Direction(intake, settings, charging) for charging in (False, True))

    def limits(self, now: Live, closed: str | None, faults: FaultBoard, unix_time: float) -> tuple[Limit, ...]:
        """`closed` is the status, where it allows no current."""
        discharge, charge = (
            each.close(now.now_s, closed) if closed else each.limits(now, factor)
            for each, factor in ((self._discharge, faults.discharge), (self._charge, faults.charge))
        )
        valid_for_s = self._settings.valid_for_s
        return tuple(
            Limit(horizon_s, out.current_a, out_w, *out[1:], into.current_a, into_w, *into[1:], unix_time, valid_for_s)
            for horizon_s, (out, out_w), (into, into_w) in zip(
                self._settings.horizons_s, discharge, charge, strict=True
            )
        )

"""What is fresh at one moment, and the status that follows from it."""

import math
from dataclasses import dataclass

import numpy as np

from bmsd.base.arrays import Bools, Floats
from bmsd.pack.intake import Intake
from bmsd.pack.key_on import spoken
from bmsd.pack.sensors import Temperatures
from bmsd.pack.snapshot import Status

_CELLS_NAMED = 4


@dataclass(frozen=True, slots=True)
class Live:
    """NaN stands for a value that is stale."""

    now_s: float
    current_a: float
    voltage_v: Floats
    temperatures: Temperatures
    fresh: Bools
    """The cell has an estimate that follows its voltage and the current."""
    all_fresh: bool


def live(intake: Intake, now_s: float) -> Live:
    sensors, oldest_s = intake.sensors, now_s - intake.stale_after_s
    voltage_v = sensors.voltage.since(oldest_s)
    counting = intake.counted_s >= oldest_s and intake.current_trusted
    fresh = (voltage_v == voltage_v) & intake.taught & counting
    temperatures = sensors.temperature.fresh(oldest_s)
    return Live(now_s, sensors.current.since(oldest_s), voltage_v, temperatures, fresh, bool(fresh.all()))


def _named(missing: Bools) -> str:
    cells = (np.flatnonzero(missing) + 1).tolist()
    if len(cells) == len(missing):
        return "any cell"
    more = f" and {len(cells) - _CELLS_NAMED} more" if len(cells) > _CELLS_NAMED else ""
    return f"cell{'s' * (len(cells) > 1)} {', '.join(map(str, cells[:_CELLS_NAMED]))}{more}"


def status(intake: Intake, now: Live) -> tuple[Status, str | None]:
    """With its reason. Faults are not looked at."""
    silent_s = now.now_s - intake.heard_s
    if intake.sensors.key_off_s is not None:
        return "off", "the key is off"
    if now.all_fresh:
        return "ok", None
    if intake.heard_s == -math.inf:
        return "starting", "no voltage or current has arrived yet"
    if intake.asleep(now.now_s):
        return "off", "the bus fell silent at rest"
    if silent_s > intake.stale_after_s:
        load = " under load" if intake.sensors.load_a() else ""
        return "stale", f"the bus has been silent{load} for {spoken(silent_s)}"
    if not intake.current_trusted:
        return "stale", "the current is not trusted; see the faults"
    lacking = []
    if math.isnan(now.current_a):
        lacking.append("no valid current")
    if (missing := np.isnan(now.voltage_v)).any():
        lacking.append(f"no valid voltage for {_named(missing)}")
    if not lacking:
        lacking.append("no temperature" if intake.gathering else f"no trusted voltage for {_named(~now.fresh)}")
    if now.now_s - intake.listening_s <= intake.stale_after_s:
        return "starting", f"{' and '.join(lacking)} yet"
    return "stale", " and ".join(lacking)

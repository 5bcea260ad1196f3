"""Carry the estimates over a time in which nothing was measured, and say how they began."""

from dataclasses import dataclass

from bmsd.estimate import Estimator
from bmsd.pack.snapshot import Initialisation

# A load that flows at both ends of a time off may have flowed all through it. Past this, the bounds are so wide
# that the voltage decides.
_LOAD_AT_BOTH_ENDS_S = 900.0
# A load that has gone by key-on is taken to have ended this soon: as a rule it ends with the key.
_LOAD_AT_KEY_OFF_S = 30.0


@dataclass(frozen=True, slots=True)
class TimeOff:
    off_s: float | None
    """None where the clock cannot tell."""
    load_a: float
    """The current at its start; 0 at rest."""
    unsaved_s: float = 0.0
    """How long the pack may have run on, between the last save and a power cut."""


def key_on(estimator: Estimator, time_off: TimeOff, wake_a: float) -> None:
    """`wake_a` is the first current after the time off; 0 at rest. No charge is counted for the time between."""
    off_s, load_a, unsaved_s = time_off.off_s, time_off.load_a, time_off.unsaved_s
    longest_s = _LOAD_AT_BOTH_ENDS_S if off_s is None else off_s
    if load_a and wake_a:
        # In this order, so that the doubt about the polarisation does not decay with the time off.
        estimator.key_on(off_s)
        estimator.lose_current(min(longest_s, _LOAD_AT_BOTH_ENDS_S), max(load_a, wake_a, key=abs))
        return
    if load_a:
        estimator.lose_current(min(longest_s, max(_LOAD_AT_KEY_OFF_S, unsaved_s)), load_a)
    estimator.key_on(off_s, 0.0 if load_a else min(longest_s, unsaved_s))
    if wake_a:
        estimator.lose_current(min(longest_s, _LOAD_AT_KEY_OFF_S), wake_a)


def spoken(duration_s: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if duration_s >= 2 * length_s:
            return f"{duration_s / length_s:.0f} {unit}"
    return f"{duration_s:.0f} s"


def describe(time_off: TimeOff, contradicted: int, cells: int) -> Initialisation:
    if time_off.off_s is None:
        detail = "the clock is behind the saved time, so the time off is unknown"
    else:
        detail = f"off for {spoken(time_off.off_s)}"
    if time_off.unsaved_s:
        detail += "; the last run did not stop cleanly"
    if time_off.load_a:
        detail += f"; {abs(time_off.load_a):.3g} A was flowing, so an unknown charge is lost"
    if not contradicted:
        return Initialisation("restored", detail, time_off.off_s)
    detail = (
        f"the voltage contradicts the saved SOC in {contradicted} of {cells} cells, which started again from their"
        f" voltage: the pack was charged, used or swapped ({detail})"
    )
    return Initialisation("voltage", detail, time_off.off_s)

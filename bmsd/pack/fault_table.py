"""Every fault that bmsd can raise, in one table."""

from dataclasses import dataclass
from types import MappingProxyType

from bmsd.pack.snapshot import Severity


@dataclass(frozen=True, slots=True)
class FaultRule:
    """A fault is raised once its measure has stayed above `threshold` for `delay_s`. Its cause is gone at `release`."""

    code: str
    severity: Severity
    threshold: float
    release: float
    delay_s: float
    latches: bool
    """It stays, over restarts too, until it is acknowledged."""
    discharge_factor: float
    charge_factor: float
    """The share of each limit that is left while it stands."""
    stops_equalization: bool
    message: str
    """`{}` stands for the measure."""


# fmt: off
_RULES = (
    #         code                      severity    thresh release delay latches disch. charge stops eq.
    FaultRule("over_voltage",           "critical", 0.7,   0.0,    1.0,  True,   1.0,   0.0,   False,
              "the voltage was {:.1f} % above its rating"),
    FaultRule("under_voltage",          "error",    2.0,   0.0,    1.0,  False,  0.0,   1.0,   True,
              "the voltage was {:.1f} % below its rating"),
    FaultRule("over_temperature",       "critical", 0.0,   -3.0,   2.0,  True,   0.0,   0.0,   True,
              "the temperature was {:.1f} K above its rating"),
    FaultRule("under_temperature",      "error",    0.0,   -2.0,   2.0,  False,  0.0,   0.0,   False,
              "the temperature was {:.1f} K below its rating"),
    FaultRule("charge_temperature",     "error",    0.0,   0.0,    5.0,  False,  1.0,   0.0,   False,
              "charged {:.1f} K outside the rated range of temperature"),
    FaultRule("over_current_discharge", "error",    10.0,  0.0,    2.0,  False,  0.5,   1.0,   False,
              "the discharge current was {:.0f} % above its rating or cap"),
    FaultRule("over_current_charge",    "error",    10.0,  0.0,    2.0,  False,  1.0,   0.5,   False,
              "the charge current was {:.0f} % above its rating or cap"),
    FaultRule("bus_silent",             "error",    1.0,   1.0,    0.0,  False,  0.0,   0.0,   True,
              "the bus fell silent under load, so an unknown charge is lost"),
    FaultRule("voltage_silent",         "error",    1.0,   1.0,    0.0,  False,  0.0,   0.0,   True,
              "no voltage is reported; check the board, its wiring and the mapping"),
    FaultRule("current_silent",         "error",    1.0,   1.0,    0.0,  False,  0.0,   0.0,   True,
              "no current is reported; check the sensor, its wiring and the mapping"),
    FaultRule("temperature_silent",     "warning",  1.0,   1.0,    0.0,  False,  0.5,   0.5,   False,
              "a temperature is not reported; check the thermistor and the mapping"),
    FaultRule("voltage_impossible",     "error",    0.5,   0.5,    1.0,  False,  0.0,   0.0,   True,
              "the voltage is flagged invalid, or no such cell can have it"),
    FaultRule("current_impossible",     "error",    0.5,   0.5,    1.0,  False,  0.0,   0.0,   True,
              "the current is flagged invalid, or no such pack can carry it; check its scale and `parallel`"),
    FaultRule("temperature_impossible", "warning",  0.5,   0.5,    2.0,  False,  0.5,   0.5,   False,
              "a temperature is flagged invalid, or its thermistor is open or shorted"),
    FaultRule("voltage_stuck",          "error",    2.5,   0.5,    2.0,  False,  0.0,   0.0,   True,
              "the voltage does not follow the load or the other cells"),
    FaultRule("current_stuck",          "error",    2.5,   0.5,    2.0,  False,  0.0,   0.0,   True,
              "the current does not change while the voltages swing"),
    FaultRule("temperature_stuck",      "warning",  8.0,   1.0,    10.0, False,  1.0,   1.0,   False,
              "a temperature did not change at all while the others moved by {:.0f} K"),
    FaultRule("pack_voltage_mismatch",  "error",    2.0,   1.5,    5.0,  False,  0.5,   0.5,   True,
              "the sum of the cells and the measured pack voltage differ by {:.1f} %"),
    FaultRule("sense_wire",             "critical", 0.5,   0.5,    1.0,  True,   0.0,   0.0,   True,
              "this cell and the next jumped apart while their sum held: the sense wire between them is broken"),
    FaultRule("current_sign",           "critical", 0.7,   -0.7,   2.0,  False,  0.0,   0.0,   True,
              "the voltages rise with discharge: the current has the wrong sign; change `current_positive`"),
    FaultRule("resistance_outlier",     "warning",  1.5,   1.3,    30.0, False,  1.0,   1.0,   False,
              "the resistance is at least {:.1f} times the pack's median; look for a loose joint"),
    FaultRule("self_discharge_outlier", "warning",  1.0,   0.0,    600., True,   1.0,   1.0,   True,
              "it loses at least {:.1f} % of its capacity a day more than the others; look for a soft short"),
    FaultRule("overload",               "warning",  0.5,   0.5,    0.0,  False,  1.0,   1.0,   False,
              "frames come faster than they can be read, and some were dropped"),
    FaultRule("bus_down",               "error",    0.5,   0.5,    0.0,  False,  1.0,   1.0,   False,
              "a CAN interface cannot be opened"),
    FaultRule("store_unavailable",      "warning",  0.5,   0.5,    0.0,  False,  1.0,   1.0,   False,
              "the state cannot be saved"),
    FaultRule("store_reset",            "warning",  0.5,   0.5,    0.0,  False,  1.0,   1.0,   False,
              "the saved state could not be used, and was set aside"),
)
# fmt: on

FAULTS = MappingProxyType({rule.code: rule for rule in _RULES})

NOTICES = frozenset({"store_reset"})
"""These tell of something past. They leave the status `ok`, and can be acknowledged at any time."""

PACK_WIDE = frozenset(
    code for code in FAULTS if "current" in code or code.startswith(("bus_", "store_", "pack_", "overload"))
)
"""These name no cell."""

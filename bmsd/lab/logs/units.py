"""The units that logs use, however they are spelt."""

import re
import unicodedata
from typing import Literal, NamedTuple

Quantity = Literal["time", "current", "voltage", "temperature", "charge"]


class Unit(NamedTuple):
    """Our value is the file's times `scale`, plus `offset`."""

    symbol: str
    scale: float = 1.0
    offset: float = 0.0


_AMPERE = "a|amps?|amperes?"
_AMPERE_HOUR = f"(?:{_AMPERE})(?:h|hrs?|hours?)"
_DEGREES = "(?:deg|degrees?|grad|o)?"

_SPELLINGS: dict[Quantity, dict[str, Unit]] = {
    "time": {
        "s|secs?|seconds?|sek|sekunden?|秒": Unit("s"),
        "ms|msecs?|millis|milliseconds?": Unit("ms", 1e-3),
        "us|usecs?|micros|microseconds?": Unit("us", 1e-6),
        "ns|nanoseconds?": Unit("ns", 1e-9),
        "m|mins?|minutes?|minuten": Unit("min", 60.0),
        "h|hrs?|hours?|std|stunden?": Unit("h", 3600.0),
        "d|days?": Unit("d", 86400.0),
    },
    "current": {
        _AMPERE: Unit("A"),
        f"(?:m|milli)(?:{_AMPERE})": Unit("mA", 1e-3),
        f"(?:u|micro)(?:{_AMPERE})": Unit("uA", 1e-6),
        "ka": Unit("kA", 1e3),
    },
    "voltage": {"v|volts?|vdc": Unit("V"), "mv|mvolts?|millivolts?": Unit("mV", 1e-3), "uv": Unit("uV", 1e-6)},
    "temperature": {
        f"{_DEGREES}(?:c|cel[sc]ius|centigrade)|deg": Unit("C"),
        f"{_DEGREES}(?:f|fahrenheit)": Unit("F", 5 / 9, -160 / 9),
        f"{_DEGREES}(?:k|kelvin)": Unit("K", 1.0, -273.15),
    },
    "charge": {
        _AMPERE_HOUR: Unit("Ah"),
        f"(?:m|milli){_AMPERE_HOUR}": Unit("mAh", 1e-3),
        f"(?:u|micro){_AMPERE_HOUR}": Unit("uAh", 1e-6),
        "as|c|coulombs?": Unit("As", 1 / 3600),
        "mas": Unit("mAs", 1e-3 / 3600),
    },
}


def find_unit(text: str, quantity: Quantity) -> Unit | None:
    text = unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u")
    text = re.sub(r"[\s._*\-\u00b7\u22c5\[\]()]", "", text)
    if quantity == "temperature":
        # The degree sign seldom survives an export: it arrives as "?", as two accented letters, or as a box.
        text = re.sub("^(?:[^a-z0-9/%]|[12]\u2044)+[0-9]?$", "c", text)
        text = re.sub("^[^a-z0-9/%][^a-z/]*", "", text)
    return next((unit for spelling, unit in _SPELLINGS[quantity].items() if re.fullmatch(spelling, text)), None)


def is_unit(text: str) -> bool:
    return any(find_unit(text, quantity) for quantity in _SPELLINGS)


def symbols(quantity: Quantity) -> str:
    return ", ".join(unit.symbol for unit in _SPELLINGS[quantity].values())

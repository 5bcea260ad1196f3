"""Rank the DBC's signals for each quantity, and say why the others were passed over."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from bmsd.bus.discover import words as w
from bmsd.bus.discover.families import Family, families
from bmsd.bus.signal import Signal
from bmsd.bus.units import Dimension, parse_unit

_MIN_BITS = 7
_CELL_SPAN_V = 10
"""A signal that cannot go above this is unlikely to be anything but a cell's voltage."""
_BLOCK_SPAN_V = 70
"""Sixteen bits of millivolts."""
_WHOLE_VEHICLE_SIGNALS = 1000
_OTHER_QUANTITIES = w.BOARD - {"module", "board", "slave", "segment"} | {
    "id",
    "index",
    "status",
    "state",
    "flag",
    "soc",
}


@dataclass
class Choice:
    family: Family | None = None
    passed_over: list[tuple[Family, str]] = field(default_factory=list)


Verdict = float | str | None
"""A score, or why the set is not this quantity, or None where that is not worth saying."""


def _measuring(signals: Iterable[Signal], dimension: Dimension, hints: frozenset[str]) -> list[Signal]:
    """Signals in a unit of this dimension, and those with no known unit whose names say so."""
    found = []
    for signal in signals:
        if signal.is_multiplexer or (signal.bits.length < _MIN_BITS and not signal.fault):
            continue
        unit, said = parse_unit(signal.unit), w.words(signal.name)
        if unit is not None:
            found += [signal] * (unit.dimension == dimension)
        elif said & hints and not said & _OTHER_QUANTITIES and signal.unit.strip() not in ("%", "s", "ms", "mOhm"):
            found.append(signal)
    return found


def _has_unit(family: Family) -> bool:
    return any(parse_unit(signal.unit) for signal in family.signals)


def _span(signal: Signal) -> tuple[float, float]:
    unit = parse_unit(signal.unit)
    return (signal.span[0] * unit.scale, signal.span[1] * unit.scale) if unit else signal.span


def _best(candidates: Sequence[Family], judge: Callable[[Family], Verdict], senders: Counter[str]) -> Choice:
    verdicts = [(family, judge(family)) for family in candidates]
    scored = [(verdict, family) for family, verdict in verdicts if isinstance(verdict, int | float)]

    def rank(score: float, first: Signal) -> tuple[float, ...]:
        """Between equals: the node that says the most is the BMS, and its main frames have the higher priority."""
        return -score, -senders[first.sender], first.frame_id

    scored.sort(key=lambda each: rank(each[0], each[1].signals[0]))
    choice = Choice(scored[0][1] if scored else None)
    for _, family in scored[1:]:
        kinds = sorted((family.words | family.message_words) & w.LOOK_ALIKES.keys())
        choice.passed_over.append((family, f"{kinds[0]} values" if kinds else "a less likely match"))
    choice.passed_over += [(family, verdict) for family, verdict in verdicts if isinstance(verdict, str)]
    return choice


def _named(said: frozenset[str]) -> str:
    return f'named "{min(said)}"'


class Chooser:
    def __init__(self, signals: Sequence[Signal]) -> None:
        self._signals = signals
        self._senders = Counter(signal.sender for signal in signals)
        self.cells = _best(
            families(_measuring(signals, "voltage", w.CELL | {"voltage"})), self._as_cells, self._senders
        )
        self._cell_senders = {each.sender for each in self.cells.family.signals} if self.cells.family else set()
        sensors = families(_measuring(signals, "temperature", frozenset({"temperature"})))
        self.temperatures = _best(sensors, self._as_temperatures, self._senders)
        self.extremes = [] if self.temperatures.family else self._extremes(sensors)
        """The pack's lowest and highest temperature, where no sensor is sent by itself."""
        self.current = self._single("current", self._as_current)
        self.pack_voltage = self._single("voltage", self._as_pack_voltage)

    def _single(self, dimension: Dimension, judge: Callable[[Family], Verdict]) -> Choice:
        cells = set(self.cells.family.signals if self.cells.family else ())
        signals = _measuring(self._signals, dimension, frozenset({dimension}))
        return _best([Family([each]) for each in signals if each not in cells], judge, self._senders)

    def _near_cells(self, family: Family) -> bool:
        """Sent by the cells' node, in a DBC where that means something."""
        sender = family.signals[0].sender
        return sender in self._cell_senders and self._senders[sender] < _WHOLE_VEHICLE_SIGNALS

    def _as_cells(self, family: Family) -> Verdict:
        said, top_v = family.words | family.message_words, _span(family.signals[0])[1]
        of_cells = bool(said & w.CELL)
        if not (of_cells or (len(family) > 2 and top_v < _BLOCK_SPAN_V) or (len(family) > 1 and said & w.BATTERY)):
            return None
        from_message = family.message_words & (w.SETTING | {"balance", "ocv"}) - {"response", "resp"}
        if "voltage" in family.message_words and not from_message & {"target", "threshold", "limit"}:
            from_message = frozenset()  # such as CellVoltagesAndBalancing
        if other := family.words & w.NOT_A_CELL_VOLTAGE or from_message:
            return _named(other) if _has_unit(family) or len(family) > 2 else None
        if len(family) == 1 and not (family.words & w.CELL and _has_unit(family) and top_v < _BLOCK_SPAN_V):
            return None
        if top_v < 1.5:
            return "too small a range"
        likely = 1 if of_cells or top_v < _CELL_SPAN_V else 0.7 if top_v < _BLOCK_SPAN_V else 0.3
        return len(family) * likely * w.worth(said) * (1 if _has_unit(family) else 0.45)

    def _as_temperatures(self, family: Family) -> Verdict:
        said = family.words | family.message_words
        of_battery = bool(said & w.BATTERY)
        if not (of_battery or self._near_cells(family) or (len(family) > 1 and len(self._signals) < 400)):
            return None
        foreign = family.words & (w.STATISTIC | w.SETTING | w.NOT_ON_A_CELL)
        if len(family) > 2 and family.words & w.CELL:
            foreign -= {"board"}  # Board3_CellTemp1 is on a cell.
        if other := foreign or (family.message_words & (w.SETTING | w.NOT_ON_A_CELL) - {"board"}):
            return _named(other) if len(family) > 1 or family.words & w.CELL else None
        if len(family) == 1 and not (family.words & w.BATTERY and _has_unit(family) and self._plain(family)):
            return None
        cells = self.cells.family
        kin = cells is not None and w.tokens(cells.signals[0].name)[:2] == w.tokens(family.signals[0].name)[:2]
        weight = (2 if family.words & w.CELL else 1) * (1 if of_battery else 0.7) * (1.5 if kin else 1)
        return len(family) * weight * w.worth(said) * (1 if _has_unit(family) else 0.45)

    @staticmethod
    def _plain(family: Family) -> bool:
        return family.words <= w.BATTERY | {"temperature", "hv", w.NUMBER}

    def _extremes(self, sensors: list[Family]) -> list[Signal]:
        def pick(ends: set[str]) -> list[Signal]:
            fitting = [
                each
                for each in sensors
                if len(each) == 1 and each.words & ends and each.words & w.BATTERY and _has_unit(each)
                if each.words - ends <= w.BATTERY | {"temperature", "hv", w.NUMBER, w.LETTER}
            ]
            return max(fitting, key=lambda each: bool(each.words & w.CELL)).signals if fitting else []

        return pick({"min", "lowest"}) + pick({"max", "highest"})

    def _of_the_pack(self, family: Family) -> Verdict:
        """How much a lone signal looks like a measurement of the whole string."""
        signal, said = family.signals[0], family.words | family.message_words
        if other := family.words & (w.STATISTIC - {"sum"} | w.SETTING | w.NOT_THE_PACK | w.CELL):
            return _named(other) if family.words & w.BATTERY and not family.words & w.CELL else None
        if family.message_words & (w.SETTING | w.NOT_THE_PACK - {"bus"}) and not family.words & w.BATTERY:
            return None
        if signal.name.lower().count("12v") or signal.name.lower().count("v12"):
            return None
        score = 1 + 3 * bool(family.words & w.BATTERY) + self._near_cells(family) + (not signal.selectors)
        score += 2 * bool(family.message_words & w.BATTERY or said & {"shunt", "ivt", "sensor", "hv"})
        unknown = family.words - w.BATTERY - w.LOOK_ALIKES.keys() - {"current", "voltage", "hv", w.NUMBER, w.LETTER}
        return (score - 0.5 * min(len(unknown), 2)) * w.worth(said) * (1 if _has_unit(family) else 0.45)

    def _as_current(self, family: Family) -> Verdict:
        verdict, (low_a, high_a) = self._of_the_pack(family), _span(family.signals[0])
        if not isinstance(verdict, int | float):
            return verdict
        both_ways = low_a < 0 < high_a or family.signals[0].bits.length >= 32
        if family.words & {"charge", "discharge"} and not both_ways:
            return "one direction only" if family.words & w.BATTERY else None
        if not both_ways and not (family.words | family.message_words) & w.BATTERY:
            return None
        if len(self._signals) > _WHOLE_VEHICLE_SIGNALS and verdict < 3:
            return None
        return verdict * (1 if both_ways else 0.4)

    def _as_pack_voltage(self, family: Family) -> Verdict:
        verdict = self._of_the_pack(family)
        fits = (family.words | family.message_words) & w.BATTERY and _span(family.signals[0])[1] > _CELL_SPAN_V
        return verdict if fits and _has_unit(family) else None

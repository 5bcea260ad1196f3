"""Find signals by name or glob, and put them in the order in which people count them."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Sequence

from bmsd.base.errors import InputError
from bmsd.base.schema import nearest
from bmsd.bus.frames import ID_MASK, id_text
from bmsd.bus.settings import MAX_VALUES
from bmsd.bus.signal import Signal

_RANGE = re.compile(r"\{(\d+)\.\.(\d+)\}")


def numbers(name: str) -> tuple[int, ...]:
    return tuple(int(digits) for digits in re.findall("[0-9]+", name))


def natural(name: str) -> list[str | int]:
    """A key that sorts Cell2 before Cell10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split("([0-9]+)", name.casefold()))]


def in_order(signals: Iterable[Signal]) -> list[Signal]:
    signals = list(signals)
    if len({signal.name for signal in signals}) < len(signals):
        paged = len({(each.bus, each.frame_id, each.name) for each in signals}) < len(signals)

        def place(each: Signal) -> tuple[object, ...]:
            page = [min(selector.values) for selector in each.selectors] if paged else []
            return each.bus, natural(each.message), each.frame_id, page, natural(each.name)

        return sorted(signals, key=place)
    counted = {numbers(signal.name) for signal in signals}
    if len(counted) == len(signals) and len({len(each) for each in counted}) == 1:
        # The numbers alone give the order, so a change of spelling midway (Cell_29, Cells_30) moves no cell.
        return sorted(signals, key=lambda signal: numbers(signal.name))
    return sorted(signals, key=lambda signal: natural(signal.name))


def some(names: Iterable[object], most: int = 6) -> str:
    """A list for a message, shortened in the middle."""
    shown = [str(name) for name in names]
    return ", ".join(shown if len(shown) <= most else [*shown[: most - 2], "...", shown[-1]])


def ranges(counted: Iterable[int]) -> str:
    """1, 2, 3 and 7 as "1-3, 7"."""
    runs: list[list[int]] = []
    for number in sorted(counted):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return some((low if low == high else f"{low}-{high}" for low, high in runs), 12)


def _expanded(pattern: str) -> list[str]:
    """`Cell_{08..10}` as Cell_08, Cell_09 and Cell_10, as in a shell."""
    if not (found := _RANGE.search(pattern)):
        return [pattern]
    first, last = int(found[1]), int(found[2])
    rest = _expanded(pattern[found.end() :])
    if (abs(last - first) + 1) * len(rest) > MAX_VALUES:
        raise InputError(f'"{pattern}" stands for more than {MAX_VALUES:,} names, the limit. Narrow its range.')
    width = max(len(digits) if digits.startswith("0") else 0 for digits in found.groups())
    step = 1 if last >= first else -1
    return [f"{pattern[: found.start()]}{n:0{width}}{tail}" for n in range(first, last + step, step) for tail in rest]


class Catalogue:
    """The signals of every DBC. A pattern is `[bus:][Message.]Signal`, with a glob for the message or the signal."""

    def __init__(self, signals: Sequence[Signal], buses: Sequence[str] = ()) -> None:
        self.signals = signals
        self._buses = list(buses)
        self._by_name: dict[str, list[Signal]] = {}
        self._by_frame: dict[tuple[int, int], list[Signal]] = {}
        self._together: dict[object, list[Signal]] = {}
        for signal in signals:
            self._by_name.setdefault(signal.name, []).append(signal)
            self._by_frame.setdefault((signal.bus, signal.frame_id), []).append(signal)

    def beside(self, signal: Signal) -> list[Signal]:
        """The other signals of the frames that hold `signal`."""
        if (key := (signal.bus, signal.frame_id, signal.message, signal.selectors)) not in self._together:
            siblings = self._by_frame[signal.bus, signal.frame_id]
            self._together[key] = [other for other in siblings if other.travels_with(signal)]
        return [other for other in self._together[key] if other is not signal]

    def matches(self, pattern: str) -> list[Signal]:
        """In order; none where nothing matches."""
        return [signal for each in _expanded(pattern.strip()) for signal in in_order(self._matches(each))]

    def find(self, pattern: str) -> list[Signal]:
        """Like `matches`, but nothing, or a name that could mean two signals, is refused."""
        found: list[Signal] = []
        for each in _expanded(pattern.strip()):
            signals = in_order(self._matches(each))
            if not signals:
                guess = nearest(re.sub(r".*[.:]|[*?]", "", each), self._by_name)
                cure = f"The nearest is {self._by_name[guess][0].full_name}." if guess else "`bmsd init` finds them."
                raise InputError(f'no signal of the DBC matches "{each}". {cure}')
            self._refuse_twins(each, signals)
            found += signals
        return found

    def _matches(self, pattern: str) -> list[Signal]:
        bus, _, pattern = pattern.rpartition(":")
        message, _, name = pattern.rpartition(".")
        if bus and bus not in self._buses:
            raise InputError(f'"{bus}:{pattern}" names no bus. The buses are {some(self._buses)}.')
        names = [name] if name in self._by_name else globbed(name, self._by_name)
        signals = [signal for each in names for signal in self._by_name[each]]
        signals = [signal for signal in signals if not bus or self._buses[signal.bus] == bus]
        if re.fullmatch("0[xX][0-9a-fA-F]+", message):
            return [signal for signal in signals if signal.frame_id & ID_MASK == int(message, 16)]
        messages = set(globbed(message or "*", {signal.message for signal in signals}))
        return [signal for signal in signals if signal.message in messages]

    def _refuse_twins(self, pattern: str, signals: list[Signal]) -> None:
        message = pattern.rpartition(":")[2].rpartition(".")[0]
        across_messages = bool(re.search(r"[*?\[]", message))
        # One message may repeat its names under each multiplexer value. Those are further cells, and no rivals.
        paged = across_messages or len({(each.bus, each.frame_id) for each in signals}) == 1
        keys = [(each.name, (each.frame_id, each.selectors) if paged else None) for each in signals]
        key, count = Counter(keys).most_common(1)[0]
        if count == 1:
            return
        twins = [signal for signal, each in zip(signals, keys, strict=True) if each == key]
        name = pattern.rpartition(":")[2].rpartition(".")[2]
        if len({twin.bus for twin in twins}) > 1:
            choices = [f"{self._buses[twin.bus]}:{pattern}" for twin in twins]
        elif len({twin.message for twin in twins}) > 1:
            choices = [f"{twin.message}.{name}" for twin in twins]
        elif len({twin.frame_id for twin in twins}) > 1:
            choices = [f"{id_text(twin.frame_id)}.{name}" for twin in twins]
        else:
            raise InputError(f"{twins[0].full_name} is defined twice: {twins[0].place} and {twins[1].place}. Keep one.")
        quoted = some(f'"{choice}"' for choice in dict.fromkeys(choices))
        raise InputError(f"there are {count} signals named {key[0]}. Say which, or list several, of {quoted}.")


def globbed(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that match. Letter case counts only where it makes a difference."""
    names, expression = list(names), fnmatch.translate(pattern)
    exact, loose = re.compile(expression).match, re.compile(expression, re.IGNORECASE).match
    return list(filter(exact, names)) or list(filter(loose, names))

"""The compiled loop that reads every mapped value from a batch of frames, and the tables that drive it.

A frame's bus and id lead to its routes. A route reads one selector, such as the multiplexer, whose value leads to
the entries that the frame holds. So the cost of a frame does not grow with the size of the DBC.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bmsd.base.arrays import Floats, Ints
from bmsd.base.jit import kernel, leaf
from bmsd.bus.channels import Channel
from bmsd.bus.frames import ANY_BUS, Records
from bmsd.bus.signal import Bits, Condition

_BITS = [("first", "i8"), ("length", "i8"), ("big_endian", "i8")]
_ROUTE = np.dtype([*_BITS, ("start", "i8"), ("stop", "i8")])
_TEST = np.dtype([("role", "i8"), *_BITS, ("start", "i8"), ("stop", "i8")])
_ENTRY = np.dtype(
    [
        *_BITS,
        *((name, "i8") for name in ("signed", "floating", "channel", "start", "stop")),
        *((name, "f8") for name in ("scale", "offset", "highest_raw")),
    ]
)
_SELECTS, _VALIDATES, _INVALIDATES = range(3)
_NO_SELECTOR = Condition(Bits(0, 0), frozenset({0}))


class Tables(NamedTuple):
    keys: Ints
    """Bus and id of each route, sorted."""
    routes: Records
    selector_values: Ints
    """Of each entry; sorted within a route."""
    entries: Records
    tests: Records
    test_values: Ints
    most_per_frame: int


def _where(bits: Bits) -> tuple[int, int, bool]:
    return bits.first, bits.length, bits.big_endian


def _as_int64(values: Iterable[int]) -> list[int]:
    return sorted((value + 2**63) % 2**64 - 2**63 for value in values)


def _routed(channels: Sequence[Channel]) -> dict[tuple[int, Bits], list[tuple[int, int]]]:
    """For each key and selector, the selector's values with their channels."""
    buses: dict[int, set[int]] = {}
    for channel in channels:
        buses.setdefault(channel.frame_id, set()).add(channel.signal.bus)
    routed: dict[tuple[int, Bits], list[tuple[int, int]]] = {}
    for number, channel in enumerate(channels):
        selector = channel.selectors[-1] if channel.selectors else _NO_SELECTOR
        for bus in (channel.signal.bus, ANY_BUS) if len(buses[channel.frame_id]) == 1 else (channel.signal.bus,):
            route = routed.setdefault((bus << 32 | channel.frame_id, selector.bits), [])
            route += ((value, number) for value in _as_int64(selector.values))
    return routed


def build_tables(channels: Sequence[Channel]) -> Tables:
    tests: list[tuple[int, ...]] = []
    test_values: list[int] = []
    rows = []
    for number, channel in enumerate(channels):
        start, bits = len(tests), channel.bits
        conditions = [(each, _SELECTS) for each in channel.selectors[:-1]]
        conditions += [(each, _VALIDATES) for each in channel.validity]
        conditions += [(Condition(bits, channel.not_available), _INVALIDATES)] if channel.not_available else []
        for condition, role in conditions:
            tests.append((role, *_where(condition.bits), len(test_values), len(test_values) + len(condition.values)))
            test_values += _as_int64(condition.values)
        highest = np.inf if channel.reserved_above is None else channel.reserved_above
        kind = (bits.signed, bits.floating)
        rows.append((*_where(bits), *kind, number, start, len(tests), channel.scale, channel.offset, highest))
    keys, routes = [], []
    pairs: list[tuple[int, int]] = []
    per_frame: dict[int, int] = {}
    for (key, selector), route in sorted(_routed(channels).items()):
        keys.append(key)
        routes.append((*_where(selector), len(pairs), len(pairs) + len(route)))
        pairs += sorted(route)
        widest = np.unique([value for value, _ in route], return_counts=True)[1].max(initial=0)
        per_frame[key] = per_frame.get(key, 0) + int(widest)
    return Tables(
        np.array(keys, np.int64),
        np.array(routes, _ROUTE),
        np.array([value for value, _ in pairs], np.int64),
        np.array([rows[number] for _, number in pairs], _ENTRY),
        np.array(tests, _TEST),
        np.array(test_values, np.int64),
        max(per_frame.values(), default=0),
    )


@leaf
def _lower_bound(values: Ints, start: int, stop: int, value: int) -> int:
    while start < stop:
        middle = (start + stop) >> 1
        if values[middle] < value:
            start = middle + 1
        else:
            stop = middle
    return start


@leaf
def _fits(frame: Any, bits: Any) -> Any:
    return bits.first + bits.length <= 8 * np.int64(frame.length)


@leaf
def _raw(frame: Any, bits: Any) -> Any:
    """The bits as they stand, with no sign extended."""
    raw, done, position = np.int64(0), 0, bits.first
    while done < bits.length:
        byte, skipped = np.int64(frame.data[position >> 3]), position & 7
        taken = min(8 - skipped, bits.length - done)
        if bits.big_endian:
            raw = raw << taken | byte >> (8 - skipped - taken) & (1 << taken) - 1
        else:
            raw |= (byte >> skipped & (1 << taken) - 1) << done
        done += taken
        position += taken
    return raw


@leaf
def _value(frame: Any, entry: Any) -> Any:
    raw = _raw(frame, entry)
    if entry.floating:
        number = np.int64(raw).view(np.float64) if entry.length == 64 else np.float64(np.int32(raw).view(np.float32))
    elif entry.signed:
        number = np.float64(raw << (64 - entry.length) >> (64 - entry.length))
    else:
        number = np.float64(np.uint64(raw))
    value = number * entry.scale + entry.offset
    return value if number <= entry.highest_raw and abs(value) < np.inf else np.nan  # isfinite may be folded away


_ABSENT, _CUT_OFF, _INVALID, _VALID = range(4)


@leaf
def _verdict(frame: Any, entry: Any, tests: Any, test_values: Ints) -> int:
    verdict = _VALID
    for number in range(entry.start, entry.stop):
        test = tests[number]
        if not _fits(frame, test):
            return _CUT_OFF
        raw = _raw(frame, test)
        at = _lower_bound(test_values, test.start, test.stop, raw)
        holds = at < test.stop and test_values[at] == raw
        if test.role == _SELECTS and not holds:
            return _ABSENT
        if holds == (test.role == _INVALIDATES):
            verdict = _INVALID
    return verdict if _fits(frame, entry) else _CUT_OFF


@kernel
def extract(frames: Any, tables: Any, time_s: Floats, channel: Ints, value: Floats) -> tuple[int, int]:
    """Fill the three arrays with samples. Returns their number, and that of frames too short for a mapped value."""
    keys, routes, selector_values, entries, tests, test_values, _ = tables
    count = short = 0
    for row in range(len(frames)):
        frame = frames[row]
        key = np.int64(frame.bus) << 32 | np.int64(frame.id)
        number, cut_off = _lower_bound(keys, 0, len(keys), key), False  # type: ignore[arg-type]
        while number < len(keys) and keys[number] == key:
            route = routes[number]
            number += 1
            if not _fits(frame, route):
                cut_off = True
                continue
            selected = _raw(frame, route)
            at = _lower_bound(selector_values, route.start, route.stop, selected)
            while at < route.stop and selector_values[at] == selected:
                entry = entries[at]
                at += 1
                verdict = _verdict(frame, entry, tests, test_values)
                cut_off |= verdict == _CUT_OFF
                if verdict >= _INVALID:
                    time_s[count], channel[count] = frame.time_s, entry.channel
                    value[count] = _value(frame, entry) if verdict == _VALID else np.nan
                    count += 1
        short += cut_off
    return count, short

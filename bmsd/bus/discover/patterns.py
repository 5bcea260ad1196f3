"""Write a list of signals as the few globs that give exactly that list."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import takewhile

from bmsd.base.errors import InputError
from bmsd.bus.discover.families import trailing_board
from bmsd.bus.frames import id_text
from bmsd.bus.names import Catalogue
from bmsd.bus.signal import Signal


def _common_start(texts: list[str]) -> str:
    return "".join(letters[0] for letters in takewhile(lambda each: len(set(each)) == 1, zip(*texts, strict=False)))


def _globs(names: list[str]) -> Iterator[str]:
    """From the shortest to the most exact."""
    if len(set(names)) == 1:
        yield names[0]
        return
    prefix = _common_start(names).rstrip("0123456789")
    suffix = _common_start([name[len(prefix) :][::-1] for name in names])[::-1].lstrip("0123456789")
    if prefix or suffix:
        yield f"{prefix}*{suffix}"
    for stand_in in ("*", "[0-9]*"):
        yield re.sub("[0-9]+", stand_in, names[0])
    yield re.sub("[0-9]", "?", names[0])
    first, last = (re.fullmatch(r"(.*?)([0-9]+)([^0-9]*)", name) for name in (names[0], names[-1]))
    if first and last:
        yield f"{first[1]}{{{first[2]}..{last[2]}}}{first[3]}"


def _one_pattern(catalogue: Catalogue, signals: list[Signal]) -> str | None:
    messages = [f"{each}." for each in _globs([signal.message for signal in signals])]
    for message in ("", *messages, f"{id_text(signals[0].frame_id)}."):
        for name in _globs([signal.name for signal in signals]):
            with suppress(InputError):
                if catalogue.matches(message + name) == signals and catalogue.find(message + name):
                    return message + name
    return None


def patterns_for(catalogue: Catalogue, signals: list[Signal]) -> list[str]:
    if pattern := _one_pattern(catalogue, signals):
        return [pattern]
    if len(signals) == 1:
        return [signals[0].full_name]
    # Cut where the style changes, else between boards or messages, else in the middle.
    styles = [re.sub("[0-9]+", "#", signal.name) for signal in signals]
    boards = [trailing_board(signal.name) for signal in signals]
    for marks in (
        styles,
        boards,
        [signal.message for signal in signals],
        [2 * n // len(signals) for n in range(len(signals))],
    ):
        if cuts := [n for n in range(1, len(signals)) if marks[n] != marks[n - 1]]:
            break
    parts = zip([0, *cuts], [*cuts, len(signals)], strict=True)
    return [pattern for start, stop in parts for pattern in patterns_for(catalogue, signals[start:stop])]

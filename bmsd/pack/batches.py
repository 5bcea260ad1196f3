"""Clean, cut and join batches of measurements."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from bmsd.pack.measurements import Measurements, Samples, Series

T = TypeVar("T", Samples, Series)

_CHANNELS = tuple(each.name for each in fields(Measurements) if each.name != "dropped_frames")


def _picked(channel: T, which: Any) -> T:
    return type(channel)(*(getattr(channel, each.name)[which] for each in fields(channel)))


def cleaned(channel: T, rows: int = 1, until_s: float = math.inf) -> T:
    """In time order, with only samples that have a sensor and a time before `until_s`. Compiled loops trust this."""
    time_s = channel.time_s
    if not len(time_s):
        return channel
    if len(time_s) == 1 and isinstance(channel, Series) and -math.inf < time_s[0] < until_s:
        return channel
    usable = (time_s < until_s) & (time_s > -math.inf)
    if isinstance(channel, Samples):
        usable &= (channel.row >= 0) & (channel.row < rows)
    if usable.all() and (time_s[1:] >= time_s[:-1]).all():
        return channel
    kept = np.flatnonzero(usable)
    return _picked(channel, kept[np.argsort(time_s[kept], kind="stable")])


def span_s(*channels: Samples | Series) -> tuple[float, float]:
    """The first and last time. With no samples, the first is after the last."""
    times = [each.time_s for each in channels if len(each.time_s)]
    first_s = min((each[0] for each in times), default=math.inf)
    return float(first_s), float(max((each[-1] for each in times), default=-math.inf))


def pieces(batch: Measurements, longest_s: float) -> Iterator[Measurements]:
    """The batch in parts of at most `longest_s`, so that no silence hides inside one."""
    channels = {name: getattr(batch, name) for name in _CHANNELS}
    first_s, last_s = span_s(*channels.values())
    if last_s - first_s <= longest_s:
        if first_s <= last_s:
            yield batch
        return
    bins = {name: (each.time_s - first_s) // longest_s for name, each in channels.items()}
    used = np.unique(np.concatenate(list(bins.values())))
    edges = {name: [0, *np.searchsorted(each, used, "right")] for name, each in bins.items()}
    for k in range(len(used)):
        yield replace(batch, **{name: _picked(channels[name], slice(*edges[name][k : k + 2])) for name in channels})


def joined(channels: Sequence[T]) -> T:
    kind = type(channels[0])
    return kind(*(np.concatenate([getattr(channel, each.name) for channel in channels]) for each in fields(kind)))

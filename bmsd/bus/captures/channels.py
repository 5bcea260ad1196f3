"""Decide which of the config's buses each channel of a capture is."""

from collections.abc import Collection, Sequence

import numpy as np

from bmsd.bus.frames import ANY_BUS, Records, id_text
from bmsd.bus.names import some
from bmsd.bus.settings import BusSettings

_NO_BUS = -1


class Router:
    """A channel that the config does not name may be any bus. Each mapped id is then taken from one channel alone."""

    def __init__(self, buses: Sequence[BusSettings], ids: Sequence[Collection[int]], channels: dict[str, int]) -> None:
        self._buses, self._ids, self._channels = buses, ids, channels
        self._mapped = np.array(sorted({each for bus in ids for each in bus}), np.uint32)
        self._owners: dict[int, int] = {}
        self._contested: set[int] = set()

    def _bus(self, channel: str) -> int:
        for number, bus in enumerate(self._buses):
            if channel == str(bus.channel if bus.capture_channel is None else bus.capture_channel):
                return number
        if channel and all(bus.capture_channel is not None for bus in self._buses):
            return _NO_BUS
        return ANY_BUS

    def route(self, records: Records) -> Records:
        """`records` with buses in place of channels, and without the frames of other buses."""
        channel = records["bus"].astype(np.int64)
        buses = np.array([self._bus(name) for name in self._channels])
        bus = buses[channel]
        pairs = records["id"].astype(np.int64) << 8 | channel
        seen = np.unique(pairs[np.isin(records["id"], self._mapped) & (bus != _NO_BUS)]).tolist()
        for pair in sorted(seen, key=lambda pair: buses[pair & 255] == ANY_BUS):
            frame_id, number = divmod(pair, 256)
            if self._owners.setdefault(frame_id, number) != number and buses[number] == ANY_BUS:
                self._contested.add(frame_id)
                bus[pairs == pair] = _NO_BUS
        records["bus"] = bus
        return records if bus.min() > _NO_BUS else records[bus != _NO_BUS]

    def note(self) -> str | None:
        names = list(self._channels)
        cure = f"Its channels are {some(names)}: set capture_channel under [can] to the right one"
        buses = {self._bus(name) for name in names}
        if buses == {_NO_BUS}:
            return f"it has no frame on the config's capture_channel. {cure}"
        if ANY_BUS in buses and len(self._mapped) < sum(map(len, self._ids)):
            return f"the config's buses share ids, and cannot be told apart. {cure}, for each bus"
        if self._contested:
            frame_id = min(self._contested)
            used = names[self._owners[frame_id]]
            return f"{id_text(frame_id)} is on several channels, of which only {used} is used. {cure}"
        return None

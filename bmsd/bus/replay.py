"""Drive the engine from a capture, as the daemon drives it from a bus."""

import math
from collections.abc import Iterator

import numpy as np

from bmsd.base.errors import InputError
from bmsd.bus.captures import Capture
from bmsd.bus.decoder import Decoder
from bmsd.bus.frames import Frames, id_text
from bmsd.bus.names import ranges
from bmsd.pack import Engine, Measurements, Snapshot


def seconds(capture: Capture, patience_s: float) -> Iterator[tuple[float, Frames, bool]]:
    """The frames up to each whole second, and then up to the last frame: a time, frames, and whether to step.

    Frames that end a batch in the middle of a second come without a step. Of a silence, only the first
    `patience_s` are stepped through.
    """
    due_s, last_s = 1, 0.0
    for frames in capture:
        time_s, start = np.ascontiguousarray(frames.time_s), 0
        while (stop := int(time_s.searchsorted(due_s, "right"))) < len(frames):
            last_s = time_s[stop - 1] if stop else last_s
            yield due_s, frames[start:stop], True
            start, due_s = stop, due_s + 1
            if due_s > last_s + patience_s:
                due_s = max(due_s, math.ceil(time_s[stop]))
        last_s = float(time_s[-1])
        yield last_s, frames[start:], False
    yield last_s, Frames(), True


def replay(capture: Capture, decoder: Decoder, engine: Engine) -> Iterator[tuple[float, Snapshot]]:
    """A snapshot for each second from the first frame, and one at the last frame.

    A long silence is a key-off, as it is for the daemon. A capture with no current or no voltage is refused.
    """
    heard = Heard(decoder)
    settings = decoder.settings
    for time_s, frames, step in seconds(capture, settings.stale_after_s + settings.sleep_after_s + 2):
        measurements = decoder.decode(frames)
        heard.add(measurements)
        if step:
            yield time_s, engine.step(measurements, time_s, capture.start_unix_s + time_s)
        else:
            engine.feed(measurements)
    heard.judge(capture)


class Heard:
    """Whether the capture has had what an estimate needs."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder
        self._voltage = "cell_voltage" if decoder.layout.cell_voltages else "pack_voltage"
        self._cells = np.zeros(len(decoder.mapping.channels[self._voltage]), bool)
        self._current = False

    def add(self, measurements: Measurements) -> None:
        self._current = self._current or bool(np.isfinite(measurements.current.value).any())
        if not self._cells.all():
            voltages = measurements.cell_voltage
            self._cells[voltages.row[np.isfinite(voltages.value)]] = True
            if self._voltage == "pack_voltage":
                self._cells |= np.isfinite(measurements.pack_voltage.value).any()

    def judge(self, capture: Capture) -> None:
        cure = f"`bmsd check {capture.path} --config FILE` shows what it holds."
        for name, heard in (("current", self._current), (self._voltage, self._cells.any())):
            if not heard:
                channel = self._decoder.mapping.channels[name][0]
                raise InputError(
                    f"{capture.path} has no {name.replace('_', ' ')}: none of its {capture.frames:,} frames gives a"
                    f" valid {channel.signal.name} (id {id_text(channel.frame_id)}), and SOC cannot be estimated"
                    f" without it. Record with that sensor on the bus, or correct [can.signals] {name}. {cure}"
                )
        if not self._cells.all():
            silent = ranges((np.flatnonzero(~self._cells) + 1).tolist())
            self._decoder.warnings.append(f"{capture.path.name} has no voltage for cells {silent}. {cure}")

"""Write a simulated pack's frames to a capture, its truth to a table, and its charge to a file for the next run."""

import gzip
import json
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import can
import numpy as np

from bmsd.base.errors import InputError
from bmsd.base.files import replacing
from bmsd.bus import CanSettings
from bmsd.sim.boards import Boards
from bmsd.sim.plant import Plant
from bmsd.sim.simulator import Simulator

FORMATS = (".log", ".log.gz", ".asc", ".blf", ".csv", ".trc")
_SAVE_EVERY_S = 30.0


@contextmanager
def _writing(path: Path) -> Iterator[can.Listener]:
    name = path.name.lower()
    if not name.endswith(FORMATS):
        raise InputError(f"cannot tell the format of {path}. End its name in one of {', '.join(FORMATS)}.")
    with (
        replacing(path) as draft,
        # python-can opens a compressed file only if its name has no other dot.
        can.CanutilsLogWriter(gzip.open(draft, "wt")) if name.endswith(".gz") else can.Logger(draft) as writer,
    ):
        yield writer


def record(
    simulator: Simulator,
    boards: Boards,
    settings: CanSettings,
    path: Path,
    duration_s: float,
    each_block: Callable[[], None],
) -> int:
    """Returns the number of frames. The format follows the file's name."""
    named = (bus.channel if bus.capture_channel is None else bus.capture_channel for bus in settings.all_buses)
    channels = [name if re.fullmatch(r"\w+", str(name)) else f"can{n}" for n, name in enumerate(named)]
    count, origin_s, step_s = 0, float(int(time.time())), simulator.sensors.step_s
    with _writing(path) as writer:
        while (left_s := duration_s - simulator.time_s) > step_s / 2:
            for frame in boards.frames(simulator.advance(min(left_s, 1.0)), origin_s):
                frame.channel = channels[frame.channel]  # type: ignore[index]
                writer.on_message_received(frame)
                count += 1
            each_block()
    return count


@contextmanager
def truth_table(simulator: Simulator, path: Path | None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each block. Once a second, it writes a row for each cell."""
    if path is None:
        yield lambda: None
        return
    plant, written_s = simulator.plant, 0
    with replacing(path) as draft, draft.open("w", encoding="ascii") as file:
        file.write("time_s,cell,soc,capacity_ah,resistance_ohm,temperature_c\n")

        def write() -> None:
            nonlocal written_s
            if (second := int(simulator.time_s + 1e-6)) > written_s:
                written_s = second
                columns = zip(plant.soc, plant.capacity_ah, plant.resistance_ohm(), plant.temperature_c, strict=True)
                for cell, values in enumerate(columns, 1):
                    file.write(f"{simulator.time_s:.10g},{cell},{','.join(f'{each:.6g}' for each in values)}\n")

        yield write


@contextmanager
def keep_charge(plant: Plant, path: Path) -> Iterator[Callable[[], None]]:
    """Let the cells keep their charge from run to run, as real ones do. Gives a function to call after each block."""
    with suppress(OSError, ValueError, TypeError):  # Then it is a new pack, which the daemon notices by its voltages.
        soc = np.array(json.loads(path.read_bytes()), dtype=float)
        if soc.shape == plant.soc.shape and (abs(soc - 0.5) < 1).all():
            plant.soc[:] = soc
    saved_s = time.monotonic()

    def save(every_s: float = _SAVE_EVERY_S) -> None:
        nonlocal saved_s
        if time.monotonic() - saved_s >= every_s:
            saved_s = time.monotonic()
            with (
                suppress(OSError, InputError),
                replacing(path) as draft,
            ):  # The daemon's own fault tells of a full disk.
                draft.write_text(json.dumps(plant.soc.tolist()), encoding="ascii")

    yield save
    save(0.0)

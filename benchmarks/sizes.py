"""How the cost of a tick grows with the number of cells."""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.table import Row, duration
from benchmarks.timing import cpu_seconds
from benchmarks.workload import CELL, ROUNDS, TEMPERATURE_C, Workload
from bmsd.bus import Decoder, Frames
from bmsd.bus.module_board import GROUP_CELLS
from bmsd.bus.transmit import Transmitter
from bmsd.config import build_config
from bmsd.pack import Engine, Measurements, Samples, SensorLayout, Series
from bmsd.serve import Hub
from bmsd.serve.render import documents, encode


def whole_ticks(series: int) -> Callable[[], None]:
    """Frames in; the snapshot, its CAN frames and all of its JSON out. The daemon renders JSON only on demand."""
    pack = Workload(series)
    tables = {"pack": {"name": "car", "cell": CELL, "series": series}, "can_out": {"enabled": True}}
    config = build_config(tables, Path(), {})
    decoder, transmitter, hub = Decoder(config.can, series), Transmitter(config.can_out), Hub("car", series)
    engine = config.engine(decoder.layout)
    rounds = [Frames.from_messages(frames) for frames in pack.frames()]

    def run() -> None:
        for frames in rounds:
            now_s = float(frames.time_s[-1])
            snapshot = engine.step(decoder.decode(frames), now_s, now_s)
            hub.publish(snapshot)
            transmitter.frames(snapshot)
            encode(documents(snapshot))
            frames.records["time_s"] += ROUNDS * pack.period_s
        assert snapshot.pack.status == "ok", snapshot.pack.reason

    return run


def engine_steps(series: int) -> Callable[[], None]:
    pack, rows = Workload(series), np.arange(series)
    groups = tuple(map(tuple, rows.reshape(-1, GROUP_CELLS).tolist()))
    engine = Engine("car", pack.model, series, SensorLayout(temperature_rows=groups))
    sensors, temperature_c = rows[: len(groups)], np.full(len(groups), TEMPERATURE_C)
    clock_s = itertools.count(0.0, pack.period_s)

    def run() -> None:
        for current_a, voltage_v in zip(pack.current_a[:, None], pack.voltage_v, strict=True):
            time_s = np.full(series, now_s := next(clock_s))
            measurements = Measurements(
                cell_voltage=Samples(time_s, rows, voltage_v),
                temperature=Samples(time_s[sensors], sensors, temperature_c),
                current=Series(time_s[:1], current_a),
            )
            snapshot = engine.step(measurements, now_s, now_s)
        assert snapshot.pack.status == "ok", snapshot.pack.reason

    return run


def scaling(_: Namespace) -> Iterator[Row]:
    for work, make, small in (("A whole tick", whole_ticks, 96), ("The engine alone", engine_steps, 960)):
        small_s, large_s = (each / ROUNDS for each in cpu_seconds(make(small), make(10 * small), rounds=5))
        yield Row(
            f"{work}, {10 * small:,} cells",
            duration(large_s),
            f"{small} cells: {duration(small_s)}",
            f"{large_s / small_s:.1f} x the time",
            "10 x at most",
            large_s <= 10 * small_s,
        )

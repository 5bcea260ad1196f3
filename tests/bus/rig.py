"""Small DBCs, frames and configs for the tests of bmsd.bus."""

import json
from unittest import mock

import can
import numpy as np

from bmsd.base.schema import validate
from bmsd.bus import CanSettings, Decoder, Frames
from bmsd.cli import main

HEAD = 'VERSION ""\n\nNS_ :\n\tCM_\n\tVAL_\n\tSG_MUL_VAL_\n\nBS_:\n\nBU_: Bms\n'


def signal(name, start, length=16, scale=0.001, unit="V", *, offset=0, mux="", kind="1+", limits="0|0"):
    return f' SG_ {name} {mux} : {start}|{length}@{kind} ({scale},{offset}) [{limits}] "{unit}" Bms\n'


def number(name, start, length=8, mux=""):
    return signal(name, start, length, 1, "", mux=mux)


def message(frame_id, name, *signals, length=8):
    return f"\nBO_ {frame_id} {name}: {length} Bms\n" + "".join(signals)


def in_fours(first_id, title, names, **how):
    """Plain messages of four 16-bit signals each."""
    return "".join(
        message(first_id + k, f"{title}{k + 1}", *(signal(n, 16 * i, **how) for i, n in enumerate(names[4 * k :][:4])))
        for k in range(-(-len(names) // 4))
    )


CURRENT = message(0x10, "Pack", signal("PackCurrent", 0, 16, 0.1, "A", kind="1-"))


def write_dbc(folder, *parts, name="pack.dbc"):
    (path := folder / name).write_text(HEAD + "".join(parts), encoding="utf-8")
    return path


def decoder_for(dbc, series, **signals):
    tables = {"dbc": dbc, "signals": {"cell_voltage": "Cell*", "current": "PackCurrent"} | signals}
    return Decoder(validate(CanSettings, tables, "test"), series)


def words(*values):
    return np.array(values, "<u2").tobytes()


def frame(frame_id, data, time_s=0.0, **more):
    more.setdefault("is_extended_id", frame_id > 0x7FF)
    return can.Message(timestamp=time_s, arbitration_id=frame_id, data=data, **more)


def decode(decoder, *frames):
    return decoder.decode(Frames.from_messages(frame(*each) for each in frames))


def by_number(samples):
    """The last value of each cell or sensor, counted from 1. None is a reading that was flagged invalid."""
    pairs = zip(samples.row.tolist(), samples.value.tolist(), strict=True)
    return {row + 1: None if np.isnan(value) else round(value, 6) for row, value in pairs}


def write_config(folder, series, dbc=None, can_keys="", **signals):
    lines = ["[pack]", 'name = "test"', 'cell = "panasonic-18650pf"', f"series = {series}", "[can]", can_keys]
    lines += [f"dbc = {json.dumps(str(dbc))}"] if dbc else []
    lines += ["[can.signals]", *(f"{key} = {json.dumps(value)}" for key, value in signals.items())]
    (path := folder / "bmsd.toml").write_text("\n".join(lines) + "\n")
    return path


def write_capture(path, messages):
    with can.Logger(path) as writer:
        for each in messages:
            writer(each)
    return path


def mangled(data, rng):
    """`data` with a few stretches cut out, repeated or overwritten."""
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at, other, size = rng.randrange(len(data)), rng.randrange(len(data)), rng.choice([1, 1, 2, 5, 40])
        data[at : at + rng.choice([0, size])] = rng.choice(
            [b"", data[other : other + size], rng.randbytes(size), b"9" * size]
        )
    return bytes(data)


def bmsd(capsys, *arguments):
    """Run a command as `main` would. Returns its exit status, stdout and stderr."""
    capsys.readouterr()
    status = 0
    with mock.patch("sys.argv", ["bmsd", *map(str, arguments)]):
        try:
            main()
        except SystemExit as error:
            status = error.code
    return status, *capsys.readouterr()

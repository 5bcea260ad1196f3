"""Seeded properties of the decoder, with cantools as the reference."""

import math
import random

import cantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.bus import CanSettings, Decoder, Frames
from bmsd.bus.frames import RECORD
from bmsd.config import build_config
from tests.bus.rig import CURRENT, decode, decoder_for, frame, message, number, signal, words, write_dbc
from tests.support.needs import shared


def random_message(rng, frame_id):
    """Any width, byte order, sign and type, under no multiplexer, one, or two nested ones."""
    size, depth = rng.choice([2, 3, 8, 8, 12, 64]), rng.randrange(3)
    lines, extras, names = [], [], []
    if depth:
        lines.append(number("Outer", 0, 2, mux="M"))
    if depth == 2:
        lines.append(number("Inner", 2, 1, mux="m1M"))
        extras.append(f"SG_MUL_VAL_ {frame_id} Inner Outer 1-1;\n")
    for page in range(3 if depth else 1):
        position = 8 * bool(depth)
        order = rng.choice("01")
        while position < 8 * size:
            length = min(rng.choice([1, 7, 12, 16, 32, 64, rng.randint(1, 64)]), 8 * size - position)
            name = f"Cell_{frame_id & 0xFFF}_{page}_{position}"
            start, kind = position ^ 7 if order == "0" else position, order + rng.choice("+-")
            scale, offset = rng.choice([1, 0.001, -0.05, 2.5]), rng.choice([0, -40, 0.125])
            lines.append(signal(name, start, length, scale, offset=offset, kind=kind, mux=f"m{page}" if depth else ""))
            if length in (32, 64) and rng.random() < 0.4:
                extras.append(f"SIG_VALTYPE_ {frame_id} {name} : {length // 32};\n")
            if depth == 2:
                extras.append(
                    f"SG_MUL_VAL_ {frame_id} {name} {'Inner' if page < 2 else 'Outer'} {page}-{page + page // 2};\n"
                )
            names.append(name)
            position += length + rng.choice([0, 0, 3])
    if depth == 2:
        lines.append(number("Spare", 3, 1, mux="m0"))
        extras.append(f"SG_MUL_VAL_ {frame_id} Spare Outer 0-0;\n")
    return message(frame_id, f"M{frame_id}", *lines, length=size), "".join(extras), names


def assert_equals_cantools(decoder, reference, frames):
    got = decoder.decode(Frames.from_messages(frames)).cell_voltage
    labels = [channel.label for channel in decoder.mapping.channels["cell_voltage"]]
    ours = {(int(t), labels[row]): value for t, row, value in zip(got.time_s, got.row, got.value, strict=True)}
    theirs = {}
    for each in frames:
        definition = reference.get_message_by_frame_id(each.arbitration_id | each.is_extended_id << 31)
        try:
            values = definition.decode(bytes(each.data), decode_choices=False, allow_truncated=True)
        except cantools.database.DecodeError:  # a multiplexer value that the DBC does not list
            ours = {key: value for key, value in ours.items() if key[0] != each.timestamp}
            continue
        for name in values.keys() & set(labels):
            theirs[int(each.timestamp), name] = float(values[name]) if math.isfinite(values[name]) else math.nan
    assert len(theirs) > len(frames) / 10
    assert ours == pytest.approx(theirs, rel=1e-12, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_cantools_on_random_layouts_and_payloads(tmp_path, seed):
    rng = random.Random(seed)
    texts, extras, names = zip(*(random_message(rng, each) for each in (0x123, 0x7FF, 0x9ABC_D456)), strict=True)
    dbc = write_dbc(tmp_path, CURRENT, *texts, *extras)
    reference = cantools.database.load_file(dbc)
    frames = []
    for time_s in range(60):
        chosen = rng.choice(reference.messages[1:])
        length = chosen.length if rng.random() < 0.8 else rng.randint(1, chosen.length)
        data = rng.choice([rng.randbytes(length)] * 8 + [b"\xff" * length, bytes(length)])
        frames.append(frame(chosen.frame_id, data, time_s, is_extended_id=chosen.is_extended_frame))
    assert_equals_cantools(decoder_for(dbc, sum(map(len, names))), reference, frames)


def test_it_equals_cantools_on_a_real_multiplexed_dbc():
    dbc, rng = shared("data/can/bolt/gm_global_a_high_voltage_management.dbc"), random.Random(0)
    decoder = decoder_for(dbc, 96, cell_voltage="Voltage_*", current="Pack_Current")
    frames = [frame(rng.choice([512, 514, 516, 518]), rng.randbytes(8), time_s) for time_s in range(300)]
    assert_equals_cantools(decoder, cantools.database.load_file(dbc), frames)


def test_short_remote_and_error_frames_give_no_false_value():
    decoder = Decoder(CanSettings(), 4)
    assert decode(decoder, (0x200, words(3100) + b"\x01")).cell_voltage.value == pytest.approx([3.1])
    odd = [frame(0x200, words(1, 2, 3, 4), is_error_frame=True), frame(0x200, None, is_remote_frame=True, dlc=8)]
    assert not decoder.decode(Frames.from_messages(odd)).cell_voltage.value.size
    assert decoder.errors == 1


ANY_FRAME = st.tuples(
    st.sampled_from([0x80, 0x81, 0x82, 0x200, 0x201, 0x300, 0x301]) | st.integers(0, 2**32 - 1),
    st.integers(0, 255),
    st.binary(min_size=64, max_size=64),
)


@given(st.lists(st.lists(ANY_FRAME, max_size=12), max_size=12))
def test_no_frame_stops_the_decoder_or_the_engine(tmp_path_factory, ticks):
    tables = {"pack": {"name": "p", "cell": "panasonic-18650pf", "series": 6}}
    config = build_config(tables, tmp_path_factory.getbasetemp(), {})
    decoder = Decoder(config.can, 6)
    engine = config.engine(decoder.layout)
    sound = [(0x80, 4, bytes(64)), *((each, 8, words(*[3700] * 32)) for each in (0x200, 0x201))]
    for now_s, frames in enumerate([sound, sound, *ticks]):
        records = np.array([(now_s, each, length, 0, 0, list(data)) for each, length, data in frames], RECORD)
        snapshot = engine.step(decoder.decode(Frames(records)), now_s, now_s)
        assert all(0 <= limit.discharge_current_a < math.inf for limit in snapshot.limits)

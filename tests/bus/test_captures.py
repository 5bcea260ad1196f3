"""Every format gives the frames that were written, and damage costs only the frames that it hits."""

import gzip
import random
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.bus import CanSettings, read_capture
from bmsd.bus.frames import EXTENDED
from tests.bus.rig import frame, mangled, write_capture

START = 1_700_000_000.0
FRAMES = [(n / 8, (0x123, 0x1ABCDEF0, 0x7)[n % 3], bytes(range(n, n + 8 - n % 3))) for n in range(30)]
TEXT_FORMATS = ["log", "asc", "trc", "csv", "savvy"]


def content(capture):
    records = np.concatenate([frames.records for frames in capture])
    return [(round(r["time_s"], 4), r["id"] & ~np.uint32(EXTENDED), bytes(r["data"][: r["length"]])) for r in records]


def written(folder, kind, frames=FRAMES):
    if kind != "savvy":
        messages = (frame(number, data, START + t, channel=0) for t, number, data in frames)
        return write_capture(folder / f"capture.{kind}", messages)
    lines = ["Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8"]
    for t, number, data in frames:
        start = f"{round(t * 1e6) + 5000},{number:08X},{str(number > 0x7FF).lower()},Rx,0,{len(data)}"
        lines.append(f"{start},{data.ljust(8, bytes(1)).hex(',').upper()},")
    (path := folder / "capture.csv").write_text("\n".join(lines) + "\n")
    return path


@pytest.mark.parametrize("kind", [*TEXT_FORMATS, "blf"])
@pytest.mark.parametrize("packed", [False, True])
def test_a_format_is_told_by_its_content(tmp_path, kind, packed):
    data = written(tmp_path, kind).read_bytes()
    (path := tmp_path / "2024.05.01.dat").write_bytes(gzip.compress(data) if packed else data)
    capture = read_capture(path)
    assert (content(capture), capture.warnings) == (FRAMES, [])


@pytest.mark.parametrize("kind", ["log", "asc", "blf"])
def test_fd_error_and_remote_frames_are_read(tmp_path, kind):
    messages = [
        frame(0x10, bytes(range(64)), START, is_fd=True, bitrate_switch=True),
        frame(0, b"", START + 1, is_error_frame=True),
        frame(0x11, None, START + 2, is_remote_frame=True, dlc=2),
    ]
    capture = read_capture(write_capture(tmp_path / f"capture.{kind}", messages))
    got = content(capture)
    assert (got[0], got[2][1], capture.error_frames) == ((0, 0x10, bytes(range(64))), 0x4000_0011, 1)
    assert capture.start_unix_s == pytest.approx(START, abs=1e-3) or kind == "asc"


@pytest.mark.parametrize("kind", TEXT_FORMATS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_marks_line_ends_and_blank_lines_change_nothing(tmp_path, kind, encoding):
    path = written(tmp_path, kind)
    path.write_bytes(("\r\n" + path.read_text().replace("\n", "\r\n\r\n")).encode(encoding))
    capture = read_capture(path)
    assert (content(capture), capture.warnings) == (FRAMES, [])


def test_savvycan_survives_a_spreadsheet(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        'Bench test\n"time stamp";"id";"extended";"bus";"len";"d1";"d2"\n;;;;;;\n'
        "1000000;460;FALSCH;0;2;8B;9\n1500000;7,00E+00;FALSCH;0;2;0;0\n2,000000E+06;460;WAHR;0;1,0;0A;\n"
    )
    capture = read_capture(path)
    assert content(capture) == [(0, 0x460, b"\x8b\x09"), (1, 0x460, b"\x0a")]
    assert "line 5 " in capture.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        " (5.0)  can0  123   [2]  0A 10\n (5.5)  can0  RX - -  123   [2]  0B 10   '..'\n",
        "(2024-01-01 10:00:00.000000)  can0  123  [2]  0A 10\n(2024-01-01 10:00:00.500000)  can0  123  [02]  0B 10\n",
        "(5)\tcan0\t123#0a10\n(5,5) can0 123#0B.10 r\n",
        "base dec timestamps relative\n 3.0 1 291 Rx d 2 10 16\n 0.2 1 Statistic: D 0\n 0,3 1 291 Rx d 2 11 16\n",
    ],
)
def test_other_spellings_of_candump_and_asc_are_read(tmp_path, text):
    (path := tmp_path / "a.txt").write_text(text)
    assert content(read_capture(path)) == [(0, 0x123, b"\x0a\x10"), (0.5, 0x123, b"\x0b\x10")]


@pytest.mark.parametrize("kind", TEXT_FORMATS)
def test_a_cut_anywhere_in_the_last_line_warns_and_gives_no_false_byte(tmp_path, kind):
    path = written(tmp_path, kind)
    text = path.read_text().removesuffix("End TriggerBlock\n").rstrip()
    for end in range(text.rindex("\n") + 6, len(text)):
        path.write_text(text[:end])
        got = content(capture := read_capture(path))
        assert got[:29] == FRAMES[:29]
        assert all(FRAMES[29][2].startswith(data) for _, _, data in got[29:])
        assert not text[:end].rpartition("\n")[2].strip() or "cut off" in capture.warnings[0]


@pytest.mark.parametrize("kind", TEXT_FORMATS)
def test_a_garbled_line_is_named_and_skipped(tmp_path, kind):
    path = written(tmp_path, kind)
    lines = path.read_text().splitlines()
    at = max(n for n, line in enumerate(lines) if "123" in line.replace("0123", "123"))
    lines[at] = lines[at][:-4] + "Z*Z*"
    path.write_text("\n".join(lines) + "\n")
    assert content(capture := read_capture(path)) == FRAMES[:27] + FRAMES[28:]
    assert f"line {at + 1} " in capture.warnings[0]


@pytest.mark.parametrize("name", ["log.gz", "blf"])
def test_a_cut_off_binary_file_gives_the_frames_before_the_cut(tmp_path, name):
    rng = np.random.default_rng(0)
    frames = [(n / 8, 0x123, rng.bytes(8)) for n in range(8000)]
    path = written(tmp_path, name, frames)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    got = content(capture := read_capture(path))
    assert len(got) > 2000 and got == frames[: len(got)]
    assert "cut off" in capture.warnings[0]


def test_time_runs_on_over_a_step_back_and_small_disorder_costs_no_time(tmp_path):
    path = written(tmp_path, "savvy", [(t, 1, b"") for t in (100, 101, 100.9, 102, 3, 4)])
    capture = read_capture(path)
    assert [t for t, _, _ in content(capture)] == [0, 1, 1, 2, 2, 3]
    assert "steps back by 99 s at frame 5" in capture.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,current\n0,1\n", "is not a capture"),
        ("  can0  123   [2]  0A 10\n", "no time stamps"),
        ("Time Stamp,ID,Extended,Bus,LEN,D1\n1.61E+15,123,false,0,1,00\n", "line 2"),
        ("".join(f"({99 - n}.0) can0 123#00\n" for n in range(50)), "oldest first"),
    ],
)
def test_what_is_no_usable_capture_is_refused(tmp_path, text, cause):
    (path := tmp_path / "a.log").write_text(text)
    with pytest.raises(InputError, match=cause):
        list(read_capture(path))


@pytest.mark.parametrize(
    ("keys", "data", "warned"),
    [
        ({"channel": "vcan9"}, b"\x01", True),
        ({"channel": "can1"}, b"\x02", True),
        ({"capture_channel": "can1"}, b"\x02", False),
    ],
)
def test_an_id_on_two_channels_is_taken_from_one(tmp_path, keys, data, warned):
    (path := tmp_path / "a.log").write_text("(1.0) can0 123#01\n(1.0) can1 123#02\n" * 3)
    capture = read_capture(path, CanSettings(**keys), [{0x123}])
    assert content(capture) == [(0, 0x123, data)] * 3
    assert bool(capture.warnings) == warned


def test_each_channel_goes_to_its_own_bus(tmp_path):
    (path := tmp_path / "a.log").write_text("(1.0) can1 123#01\n(1.0) can0 123#02\n")
    settings = CanSettings(buses=[{"channel": "can1", "dbc": "x.dbc"}])
    (frames,) = read_capture(path, settings, [{0x123}, {0x123}])
    assert frames.records["bus"].tolist() == [1, 0]


def test_memory_does_not_grow_with_the_capture(tmp_path):
    def peak_bytes(lines):
        (path := tmp_path / "a.log").write_text("(1.000000) can0 123#0011223344556677\n" * lines)
        tracemalloc.start()
        assert sum(map(len, read_capture(path))) == lines
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(10)
    assert peak_bytes(400_000) < 1.3 * peak_bytes(70_000)


@pytest.mark.parametrize("kind", [*TEXT_FORMATS, "blf", "log.gz"])
def test_a_mangled_capture_gives_frames_in_order_or_a_message(tmp_path, kind):
    path, rng, read = written(tmp_path, kind), random.Random(0), 0
    data = path.read_bytes()
    for _ in range(60):
        path.write_bytes(mangled(data, rng))
        with suppress(InputError):
            time_s = [t for t, _, _ in content(read_capture(path))]
            assert time_s == sorted(time_s) and time_s[0] == 0
            read += 1
    assert read

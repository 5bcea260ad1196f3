"""`bmsd check` shows what a capture or the bus holds, and names what is wrong."""

import threading
import uuid

import pytest

from bmsd.bus import CanSettings, open_bus
from tests.bus.rig import CURRENT, bmsd, frame, in_fours, words, write_capture, write_config, write_dbc
from tests.support.needs import ROOT, free_port, shared


def pulses(millivolts=3700, sign=1, period_s=0.5):
    """Four cells of 30 milliohms under pulses of 3 A."""
    for n in range(20):
        yield frame(0x10, (sign * 30 * (n % 2)).to_bytes(2, "little", signed=True), n * period_s)
        yield frame(0x100, words(*[millivolts - 90 * (n % 2)] * 4), n * period_s)


def config_for(folder, can_keys=""):
    dbc = write_dbc(folder, CURRENT, in_fours(0x100, "Volts", [f"Cell{n}" for n in range(1, 5)]))
    return write_config(folder, 4, dbc, can_keys, cell_voltage="Cell*", current="PackCurrent")


@pytest.mark.parametrize("name", ["anzen", "model-s", "module-boards"])
def test_the_examples_are_valid(capsys, name):
    assert bmsd(capsys, "check", "--config", ROOT / f"examples/{name}.toml")[::2] == (0, "")


def test_it_shows_each_signals_value_and_rate(tmp_path, capsys):
    capture = write_capture(tmp_path / "a.log", pulses())
    status, said, warned = bmsd(capsys, "check", capture, "--config", config_for(tmp_path))
    assert (status, warned) == (0, "")
    assert "cell_voltage 4 Cell4 0x100 3.610 V 3.610 V 3.700 V 2 Hz" in " ".join(said.split())
    assert "sign agrees" in said


@pytest.mark.parametrize(
    ("frames", "status", "cause"),
    [
        (pulses(sign=-1), 2, 'current_positive = "charge"'),
        (pulses(millivolts=37000), 2, "implausible: cell_voltage of cells 1-4"),
        (pulses(period_s=8), 0, "raise [can] stale_after_s"),
        (list(pulses())[1::2], 2, "missing: current (PackCurrent). No frame has the id 0x010"),
        ([frame(0x10, words(0)), frame(0x100, words(3700, 3700))], 2, "0x100 has 4 bytes, but Cell3 needs 6"),
        ([frame(0x10, words(0)), frame(0x100, words(1), is_extended_id=True)], 2, "other length of id"),
        ([frame(0x555, b"")], 2, "The ids seen are 0x555"),
    ],
)
def test_it_names_what_is_missing_or_implausible(tmp_path, capsys, frames, status, cause):
    got = bmsd(capsys, "check", write_capture(tmp_path / "a.log", frames), "--config", config_for(tmp_path))
    assert got[0] == status and cause in got[2]


def test_the_bundled_dbcs_optional_signals_are_not_missed(tmp_path, capsys):
    capture = write_capture(tmp_path / "a.log", [frame(0x80, bytes(4)), frame(0x200, words(*[3700] * 4))])
    assert bmsd(capsys, "check", capture, "--config", write_config(tmp_path, 4))[::2] == (0, "")


def test_the_volt_shows_its_48_live_cells_and_the_false_reading(tmp_path, capsys):
    config = write_config(tmp_path, 96, shared("data/can/volt/Volt_BMS.dbc"), cell_voltage="Cell*")
    status, said, warned = bmsd(capsys, "check", shared("data/can/volt/volt-slaves-resting.csv"), "--config", config)
    assert status == 2 and "48 of 96 cells live, 3.533 V to 3.571 V" in said
    for cause in ("(Cell_04) reads 0.001 V", "names no current", "time steps back", "may share an id"):
        assert cause in warned


def test_it_listens_to_the_live_bus(tmp_path, capsys):
    settings, done = CanSettings(interface="virtual", channel=uuid.uuid4().hex), threading.Event()

    def boards():
        with open_bus(settings) as bus:
            while not done.wait(0.02):
                bus.send(frame(0x10, words(0)))
                bus.send(frame(0x100, words(3600, 3700, 3800, 3900)))

    config = config_for(tmp_path, f'interface = "virtual"\nchannel = "{settings.channel}"')
    (sender := threading.Thread(target=boards)).start()
    try:
        status, said, _ = bmsd(capsys, "check", "--config", config, "--listen", 2)
    finally:
        done.set()
        sender.join()
    assert status == 0 and "4 of 4 cells live, 3.600 V to 3.900 V, 15.0 V in sum" in said


def test_a_bus_that_cannot_be_opened_is_named(tmp_path, capsys):
    config = config_for(tmp_path, f'interface = "slcan"\nchannel = "socket://127.0.0.1:{free_port()}"')
    status, _, error = bmsd(capsys, "check", "--config", config, "--listen", 1)
    assert status == 2 and "cannot read slcan socket://127.0.0.1" in error

"""`bmsd simulate`, as a user runs it."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import can
import numpy as np
import pytest
from typer.testing import CliRunner

from bmsd.base.errors import InputError
from bmsd.cli import app
from tests.support import needs
from tests.support.process import Daemon

CONFIG = '[pack]\nname = "car"\ncell = "panasonic-18650pf"\nseries = 14\nparallel = 6\n'


@pytest.fixture
def config(tmp_path):
    (tmp_path / "car.toml").write_text(CONFIG)
    return tmp_path / "car.toml"


def bmsd(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def replayed(config, capture, *flags):
    bmsd("simulate", "--config", config, "--out", capture, *flags)
    return json.loads(bmsd("replay", capture, "--config", config, "--json"))


def test_a_capture_replays_to_the_truth(config, tmp_path):
    last = replayed(config, tmp_path / "a.log", "--duration", 120, "--rate", 2, "--truth", tmp_path / "truth.csv")
    truth = np.genfromtxt(tmp_path / "truth.csv", delimiter=",", names=True)
    assert len(truth) == 120 * 14
    assert (last["pack"]["status"], last["faults"]) == ("ok", [])
    for cell, true_soc in zip(last["cells"], truth["soc"][-14:], strict=True):
        assert abs(cell["soc"] - true_soc) <= cell["soc_bound"] < 0.1


@pytest.mark.parametrize("name", ["a.log.gz", "a.asc", "a.BLF", "a.csv", "a.trc"])
def test_each_format_holds_the_load_and_the_fault_that_were_asked_for(config, tmp_path, name):
    flags = "--duration", 6, "--load", -5, "--soc", 0.4, "--inject", "over_temperature:6@1"
    last = replayed(config, tmp_path / name, *flags)
    assert last["pack"]["current_a"] == pytest.approx(-5, abs=0.3)
    assert last["pack"]["soc"] == pytest.approx(0.4, abs=0.15)
    assert ("over_temperature", 5) in [(fault["code"], fault["cell"]) for fault in last["faults"]]


def test_the_same_seed_gives_the_same_frames(config, tmp_path):
    def frames(seed):
        bmsd("simulate", "--config", config, "--out", tmp_path / "a.log", "--duration", 1, "--seed", seed)
        return [(each.arbitration_id, each.data) for each in can.LogReader(tmp_path / "a.log")]

    assert frames(1) == frames(1) != frames(2)


def test_a_real_cars_dbc_can_be_simulated(tmp_path):
    shutil.copy(needs.shared("data/can/bolt/gm_global_a_high_voltage_management.dbc"), tmp_path)
    config = shutil.copy(needs.ROOT / "examples/bolt.toml", tmp_path)
    last = replayed(config, tmp_path / "bolt.log", "--duration", 8, "--load", "rest")
    assert (len(last["cells"]), last["pack"]["status"]) == (96, "ok")
    assert last["pack"]["soc"] == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "a.xyz"], "End its name in"),
        (["--out", "car.toml"], "would be overwritten"),
        (["--out", "missing/a.log"], "no folder"),
        (["--out", "a.log", "--truth", "a.log"], "would be overwritten"),
        (["--out", "a.log", "--soc", "80"], "from 0 to 1"),
        (["--out", "a.log", "--duration", "nan"], "above 0"),
        (["--out", "a.log", "--rate", "0"], "reports a second"),
        (["--out", "a.log", "--load", "inf"], "routine, rest, or a current"),
        (["--out", "a.log", "--inject", "sense_wire:14"], "from 1 to 13"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(config, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        bmsd("simulate", "--config", config, *flags)
    assert (list(tmp_path.iterdir()), config.read_text()) == ([config], CONFIG)


@contextmanager
def simulating(config, *flags):
    command = [sys.executable, "-m", "bmsd", "simulate", "--config", config, *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_missing_adapter_is_named_with_a_way_round_it(config, tmp_path):
    config.write_text(CONFIG + f'[can]\ninterface = "slcan"\nchannel = "{tmp_path / "ttyACM0"}"\n')
    with simulating(config) as process:
        assert process.wait() == 2
        assert "socket://127.0.0.1" in process.stderr.read()


def test_the_simulator_obeys_a_real_daemon_over_slcan_and_stops_when_it_dies(tmp_path):
    """One config serves both. The load asks for 100 A, and only CAN out tells it of the cap."""
    url = f"socket://127.0.0.1:{needs.free_port()}"
    tables = {"can_out": {"enabled": True}, "limits": {"discharge_current_a": 1.5}}
    with (
        Daemon(tmp_path, SimpleNamespace(url=url), **tables) as daemon,
        simulating(daemon.config_file, "--load", "100") as process,
    ):
        daemon.wait_ready()
        daemon.wait("pack", lambda pack: pack["current_a"] == pytest.approx(1.5, abs=0.1))
        daemon.kill()
        with can.Bus(url, "slcan", sleep_after_open=0, ignore_config=True) as bus:

            def current_a():
                while (frame := bus.recv(60)).arbitration_id != 0x080:
                    pass
                return int.from_bytes(frame.data, "little", signed=True) / 1000

            assert any(abs(current_a()) < 0.1 for _ in range(3000))
        process.terminate()
        assert process.wait() == 0

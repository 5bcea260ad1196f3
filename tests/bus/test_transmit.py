"""CAN out, as a controller with the bundled DBC and cantools would read it."""

from dataclasses import replace

import cantools
import pytest
from pydantic import ValidationError

from bmsd.bus.module_board import dbc_text
from bmsd.bus.transmit import OutputSettings, Transmitter
from bmsd.pack.snapshot import Target
from tests.support.snapshots import sample_fault, sample_limit, sample_snapshot, stale_snapshot

DBC = cantools.database.load_string(dbc_text(48), "dbc")


def signals(frames):
    return {
        name: value for each in frames for name, value in DBC.decode_message(each.arbitration_id, each.data).items()
    }


def sent(snapshot, **settings):
    return Transmitter(OutputSettings(enabled=True, **settings)).frames(snapshot)


def test_nothing_is_sent_by_default():
    assert Transmitter(OutputSettings()).frames(sample_snapshot()) == []


def test_a_round_holds_the_limits_of_each_horizon_the_soc_and_the_status():
    read = signals(sent(sample_snapshot(faults=[sample_fault(severity="warning"), sample_fault(severity="error")])))
    assert [read[f"DischargeHorizon_{n}"] for n in (1, 2, 3)] == pytest.approx([2, 10, 30])
    assert [read[f"DischargeCurrentLimit_{n}"] for n in (1, 2, 3)] == pytest.approx([118, 110, 90])
    assert (read["DischargePowerLimit_2"], read["ChargePowerLimit_2"]) == (1540, 280)
    assert (read["Soc"], read["SocBound"]) == pytest.approx((70, 2))
    assert (read["Status"], read["WorstSeverity"], read["FaultCount"]) == ("ok", "error", 2)


@pytest.mark.parametrize(("limit_a", "read_a"), [(12.349, 12.34), (1e6, 10485.75), (float("nan"), 0.0)])
def test_a_limit_never_grows_on_its_way_to_the_bus(limit_a, read_a):
    snapshot = replace(sample_snapshot(), limits=(sample_limit(10.0, discharge_current_a=limit_a),))
    assert signals(sent(snapshot))["DischargeCurrentLimit_1"] == pytest.approx(read_a)


def test_every_frame_of_a_round_has_the_same_counter_which_wraps():
    transmitter, snapshot = Transmitter(OutputSettings(enabled=True)), sample_snapshot()
    counters = [{frame.data[0] for frame in transmitter.frames(snapshot)} for _ in range(258)]
    assert counters == [{n % 256} for n in range(258)]


def test_balancing_commands_name_their_cells():
    snapshot = sample_snapshot(series=30)
    targets = (Target(2, "buck", 1.0, 1, None), Target(24, "buck", 1.0, 2, None), Target(27, "boost", 1.0, 3, None))
    read = signals(sent(replace(snapshot, equalization=replace(snapshot.equalization, targets=targets))))
    assert [read[name] for name in ("BuckMask_01", "BoostMask_01")] == [0x800002, 0]
    assert [read[name] for name in ("BuckMask_02", "BoostMask_02")] == [0, 0b100]
    assert "BuckMask_01" not in signals(sent(snapshot, balancing=False))


def test_stale_data_says_stop_and_gives_no_soc():
    frames = sent(replace(stale_snapshot(), equalization=sample_snapshot().equalization))
    read = signals(frames)
    assert (read["Status"], read["DischargeCurrentLimit_1"], read["BuckMask_01"]) == ("stale", 0, 0)
    assert next(each for each in frames if each.arbitration_id == 0x100).data[3:5] == b"\xff\xff"


def test_base_id_moves_every_frame_and_keeps_them_in_11_bits():
    ids = sorted(frame.arbitration_id for frame in sent(sample_snapshot(), base_id=0x600))
    assert ids == [0x600, 0x608, 0x609, 0x60A, 0x610, 0x611, 0x612, 0x620]
    with pytest.raises(ValidationError):
        OutputSettings(base_id=0x7F0)

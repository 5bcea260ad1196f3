from dataclasses import replace

import can
import numpy as np
import pytest

from bmsd.bus.transmit import OutputSettings, Transmitter
from bmsd.pack.snapshot import Target
from bmsd.sim.commands import Commands
from tests.support.snapshots import sample_snapshot

SETTINGS = OutputSettings(enabled=True, base_id=0x500)
DEMAND_A = np.array([500.0, 5.0, -500.0])


def told(snapshot):
    commands, frames = Commands(SETTINGS, len(snapshot.cells.soc)), Transmitter(SETTINGS).frames(snapshot)
    for frame in frames:
        commands.hear(frame, 0.0)
    return commands, frames


def test_nothing_flows_before_the_first_limits():
    assert not Commands(SETTINGS, 4).limited(DEMAND_A, 0.0, 14.0).any()


def test_the_load_keeps_inside_the_10_s_limits_of_current_and_of_power():
    commands, _ = told(sample_snapshot())
    assert commands.limited(DEMAND_A, 1.0, 10.0) == pytest.approx([110, 5, -20])
    assert commands.limited(DEMAND_A, 1.0, 28.0) == pytest.approx([55, 5, -10])


def test_the_boards_balance_the_cells_that_are_named():
    snapshot, targets = sample_snapshot(30), (Target(2, "buck", 1.0, 1, None), Target(27, "boost", 1.0, 2, None))
    commands, _ = told(replace(snapshot, equalization=replace(snapshot.equalization, targets=targets)))
    assert {row + 1: action for row, action in enumerate(commands.balancing(1.0)) if action} == {2: 1, 27: -1}


def test_frames_whose_counter_stands_still_allow_nothing():
    commands, frames = told(sample_snapshot())
    for frame in [*frames, can.Message(arbitration_id=0x509, is_extended_id=False, data=b"\x07")]:
        commands.hear(frame, 2.5)
    assert not commands.limited(DEMAND_A, 2.5, 14.0).any()
    assert not commands.balancing(2.5).any()

"""The flag's syntax. tests/scenarios/test_faults.py shows what each injection does."""

import math

import pytest

from bmsd.base.errors import InputError
from bmsd.sim.injection import Injection, parse_injection


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("current_sign", Injection("current_sign", 1, 30.0, math.inf)),
        ("voltage_stuck:12", Injection("voltage_stuck", 12, 30.0, math.inf)),
        ("bus_silent@0", Injection("bus_silent", 1, 0.0, math.inf)),
        (" Sense-Wire:7 @ 60s + 2.5", Injection("sense_wire", 7, 60.0, 2.5)),
    ],
)
def test_cell_start_and_duration_are_optional(text, expected):
    assert parse_injection(text, 12) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("overvoltage", "Did you mean over_voltage"),
        ("over_voltage:13", "from 1 to 12"),
        ("over_voltage:0", "from 1 to 12"),
        ("sense_wire:12", "from 1 to 11"),
        ("current_sign:3", "whole pack"),
        ("over_voltage@soon", "write it as"),
        ("", "write it as"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(text, message):
    with pytest.raises(InputError, match=message):
        parse_injection(text, 12)

"""One small test run, which the tests write out in many ways and expect to get back."""

import datetime

import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.lab import LogOptions, read_log

# Rest, discharge, rest and charge, each of 20 rows 30 s apart.
ROW = np.arange(80)
STEP = ROW // 20
TIME_S = 30.0 * ROW
STEP_TIME_S = 30.0 * (ROW % 20 + 1)
CURRENT_A = np.array([0, 2.46, 0, -1.23])[STEP]
DISCHARGED_AH = np.cumsum(CURRENT_A * 30 / 3600)
OUT_AH, IN_AH = (np.cumsum((sign * CURRENT_A).clip(0) * 30 / 3600) for sign in (1, -1))
STEP_AH = abs(CURRENT_A) * STEP_TIME_S / 3600
VOLTAGE_V = np.round(4.0 - 0.3 * DISCHARGED_AH - 0.04 * CURRENT_A, 4)
TEMPERATURE_C = 20.5 + 0.125 * ROW
# The run crosses midnight.
START = datetime.datetime(2024, 3, 4, 23, 40)


def states(rest, discharge, charge):
    return np.array([rest, discharge, rest, charge])[STEP]


def stamps(form, time_s=TIME_S):
    return [(START + datetime.timedelta(seconds=each)).strftime(form) for each in time_s]


def durations(form, time_s=TIME_S):
    return [form.format(h=int(each // 3600), m=int(each // 60 % 60), s=int(each % 60)) for each in time_s]


def rows(columns):
    """`columns` maps each heading to its values, or to one value for every row."""
    return [list(columns), *map(list, zip(*np.broadcast_arrays(*map(np.asarray, columns.values())), strict=True))]


def text(columns, separator=",", decimal="."):
    def field(value):
        return f"{value + 0:.12g}".replace(".", decimal) if isinstance(value, float) else str(value)

    return "".join(separator.join(map(field, row)) + "\n" for row in rows(columns))


PLAIN = {"Time (s)": TIME_S, "Current (A)": CURRENT_A, "Voltage (V)": VOLTAGE_V, "Temperature (°C)": TEMPERATURE_C}


def plain(without="", **added):
    return {name: values for name, values in PLAIN.items() if not (without and name.startswith(without))} | added


def read(folder, content, **options):
    """`content` is columns, text or bytes."""
    content = text(content) if isinstance(content, dict) else content
    path = folder / "log.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_log(path, LogOptions(**options))


def refusal(folder, content, **options):
    with pytest.raises(InputError) as caught:
        read(folder, content, **options)
    return str(caught.value)


def with_line(number, line, columns=PLAIN):
    """The table's text, with one line replaced."""
    lines = text(columns).splitlines()
    lines[number - 1] = line
    return "\n".join(lines) + "\n"


def told(log, words):
    return any(words in note for note in log.notes)


def assert_is_the_run(log, temperature=True, counter=False):
    np.testing.assert_allclose(log.time_s - log.time_s[0], TIME_S, atol=0.02)
    np.testing.assert_allclose(log.current_a, CURRENT_A, atol=1e-9)
    np.testing.assert_allclose(log.voltage_v, VOLTAGE_V[:, None], atol=1e-9)
    if temperature:
        np.testing.assert_allclose(log.temperature_c, TEMPERATURE_C, atol=1e-9)
    else:
        assert log.temperature_c is None
    if counter:
        np.testing.assert_allclose(log.discharged_ah, DISCHARGED_AH, atol=1e-9)

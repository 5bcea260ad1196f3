"""Testers' own files, against a plain reading of the same columns with their units and signs given by hand."""

import csv
import datetime
import gzip
import re
import zipfile

import numpy as np
import pytest
from scipy.io import loadmat

from bmsd.lab import read_log
from tests.support.needs import shared


def columns_of(name, header_line, separator=",", units_rows=0):
    lines = shared(f"data/formats/{name}").read_text("utf-8", "replace").split("\n")[header_line - 1 :]
    header, *rows = (row for row in csv.reader(lines, delimiter=separator) if row)
    return dict(zip(header, zip(*rows[units_rows:], strict=False), strict=False))


def numbers(cells):
    """Plain numbers, or h:m:s."""
    parts = ([float(part or "nan") for part in cell.split(":")] for cell in cells)
    return np.array([np.polyval(each, 60) for each in parts])


# The header's line, the separator, rows of units; time, current and its factor to our own; voltages; temperatures.
TEXT_FILES = {
    "arbin.csv": ((1, ","), "Test_Time", "Current", -1, ["Voltage"], ["Temperature"]),
    "basytec.txt": ((13, "\t"), "~Time[s]", "I[A]", -1, ["U[V]"], ["T1[\ufffdC]"]),
    "biologic.txt": ((103, "\t"), "time/s", "I/mA", -1e-3, ["Ecell/V"], ["Temperature/\ufffdC"]),
    "bitrode-leaf-6s-pack.csv": (
        (18, ","), "Total Time", "Current", -1,
        [f"Cell Voltage A{n}" for n in range(1, 7)], [f"Temperature A{n}" for n in (1, 2, 3)],
    ),
    "bitrode-leaf-cell-hppc.csv": ((1, ","), "Time(s)", "Current(A)", -1, ["Voltage(V)"], []),
    "digatron.csv": ((29, ",", 1), "Prog Time", "Current", -1, ["Voltage"], ["Temperature"]),
    "maccor.052": ((2, "\t"), "Test (Sec)", "Amps", -1, ["Volts"], []),
    "neware.csv": ((1, ","), "Cumulative Time", "Current(A)", -1, ["Voltage(V)"], []),
}  # fmt: skip


def assert_holds(log, time_s, current_a, voltages_v, temperatures_c):
    np.testing.assert_allclose(log.time_s, time_s, rtol=0, atol=1e-5)
    np.testing.assert_allclose(log.current_a, current_a, rtol=1e-12)
    np.testing.assert_allclose(log.voltage_v, np.column_stack(voltages_v), rtol=1e-12)
    if temperatures_c:
        np.testing.assert_allclose(log.temperature_c, np.mean(temperatures_c, axis=0), rtol=1e-12)
    else:
        assert log.temperature_c is None


def test_no_example_is_left_untested():
    others = {"arbin.xlsx", "digatron.mat", "telemetry-lead-acid.csv"}
    assert {path.name for path in shared("data/formats").iterdir()} == TEXT_FILES.keys() | others


@pytest.mark.parametrize("name", TEXT_FILES)
def test_a_text_export_is_read_row_for_row(name):
    layout, time, current, factor, voltages, temperatures = TEXT_FILES[name]
    file = columns_of(name, *layout)
    voltages_v, temperatures_c = ([numbers(file[each]) for each in names] for names in (voltages, temperatures))
    log = read_log(shared(f"data/formats/{name}"))
    assert_holds(log, numbers(file[time]), factor * numbers(file[current]), voltages_v, temperatures_c)


def test_the_arbin_workbook_is_read_as_its_xml_holds_it():
    path = shared("data/formats/arbin.xlsx")
    with zipfile.ZipFile(path) as archive:
        sheet = archive.read(max(archive.infolist(), key=lambda part: part.file_size)).decode()
    time_s, current_a, voltage_v = (
        np.array(re.findall(rf'<c r="{letter}(?!1")\d+"[^>]*><v>([^<]*)', sheet), float) for letter in "BGH"
    )
    assert_holds(read_log(path), time_s, -current_a, [voltage_v], [])


def test_the_digatron_struct_is_read_as_scipy_loads_it():
    path = shared("data/formats/digatron.mat")
    meas = loadmat(path, simplify_cells=True)["meas"]
    log = read_log(path)
    assert_holds(log, meas["Time"], -meas["Current"], [meas["Voltage"]], [meas["Battery_Temp_degC"]])
    np.testing.assert_allclose(log.discharged_ah, meas["Ah"][0] - meas["Ah"], atol=1e-9)


def test_telemetry_keeps_its_blanks_and_is_put_in_order_of_time():
    file = columns_of("telemetry-lead-acid.csv", 1)
    stamps = [datetime.datetime.fromisoformat(each) for each in file["time"]]
    time_s = np.array([(each - stamps[0]).total_seconds() for each in stamps])
    order = np.argsort(time_s, kind="stable")
    current_a, voltage_v, temperature_c = (numbers(file[each])[order] for each in ("current", "voltage", "temperature"))
    log = read_log(shared("data/formats/telemetry-lead-acid.csv"))
    held_c = np.where(np.isnan(temperature_c), log.temperature_c, temperature_c)
    assert_holds(log, time_s[order], current_a, [voltage_v], [held_c])
    assert set(log.temperature_c) == set(temperature_c[np.isfinite(temperature_c)])


@pytest.mark.parametrize("name", ["bitrode-leaf-cell-hppc.csv", "neware.csv", "arbin.xlsx", "digatron.csv"])
def test_a_counter_that_restarts_follows_the_integrated_current(name):
    log = read_log(shared(f"data/formats/{name}"))
    integral_ah = np.cumsum(np.diff(log.time_s, prepend=log.time_s[0]) * log.current_a) / 3600
    np.testing.assert_allclose(log.discharged_ah, integral_ah, atol=0.02 * np.ptp(integral_ah))


def test_our_own_columns_come_back_unchanged_with_the_charge_that_a_pulse_test_omits():
    path = shared("data/cells/panasonic-18650pf/fit/n20c_hppc.csv.gz")
    with gzip.open(path, "rt") as file:
        time_s, current_a, voltage_v, temperature_c, discharged_ah = np.loadtxt(file, delimiter=",", skiprows=1).T
    log = read_log(path)
    assert_holds(log, time_s, current_a, [voltage_v], [temperature_c])
    np.testing.assert_array_equal(log.discharged_ah, discharged_ah)

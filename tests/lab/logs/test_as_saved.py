"""A table gives the same log however it was saved, or a message with the cause and the line."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bmsd.base.errors import InputError
from bmsd.lab import read_log
from bmsd.lab.logs import table
from tests.lab.logs.sample import (
    CURRENT_A,
    PLAIN,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_run,
    plain,
    read,
    refusal,
    text,
    told,
    with_line,
)

CLEAN = text(PLAIN)
HEADER, DATA = CLEAN.split("\n", 1)
LINES = CLEAN.splitlines(keepends=True)
MILLIVOLTS = [f"{1000 * each:,.1f}" for each in VOLTAGE_V]

SAVED = {
    **{each: CLEAN.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{each: CLEAN.encode(each) for each in ("cp1252", "cp1251", "cp850", "mac-roman", "shift-jis")},
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "separator after the header only": f"{HEADER},\n{DATA}",
    "both of these": f"{HEADER},\n{DATA.rstrip()}",
    "padded with NUL": CLEAN + "\0" * 300,
    "tabs": text(PLAIN, "\t"),
    "bars": text(PLAIN, " | "),
    "lined up": text(PLAIN, "    "),
    "single spaces": text(PLAIN, " "),
    "comma and space": text(PLAIN, ", "),
    "semicolons and decimal commas": text(PLAIN, ";", ","),
    "tabs and decimal commas": text(PLAIN, "\t", ","),
    "quoted decimal commas": re.sub("[^|\n]+", r'"\g<0>"', text(PLAIN, "|", ",")).replace("|", ","),
    "sep line": "sep=;\n" + text(PLAIN, ";"),
    "upper case": CLEAN.upper(),
    "lower case": CLEAN.lower(),
    "blank rows": "\n,,,\n" + CLEAN.replace("\n", "\n\n,,,\n \n"),
    "empty first column": "".join(f",{line}" for line in LINES),
    "separator after each row": HEADER + "\n" + DATA.replace("\n", ",\n"),
    "title block": 'Cell 7, 5" leads\nVoltage,4.2\nCurrent,2.4\nTime,12:00\n\n' + CLEAN,
    "long title block": "".join(f"Setting {n},{n},{n}\n" for n in range(500)) + CLEAN,
    "header as a comment": "# " + CLEAN,
    "units row": "Time,Current,Voltage,Temperature\ns,A,V,°C\n" + DATA,
    "header on two lines of a cell": re.sub(r"(\w+) (\(.*?\))", r'"\1\n\2"', HEADER) + "\n" + DATA,
    "header repeated on each page": "".join([*LINES[:40], LINES[0], *LINES[40:]]),
    "remark between rows": "".join([*LINES[:40], "# door opened, 2 min\n", "paused by operator\n", *LINES[40:]]),
    "totals": CLEAN + "Total,24,310,2035\n",
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "units in cells": text(plain("Current", Current=[f"{1000 * each:g} mA" for each in CURRENT_A])),
    "grouped thousands": text(plain("Voltage") | {"U (mV)": MILLIVOLTS}, "\t"),
    "thousands grouped by points": text(plain("Voltage") | {"U (mV)": MILLIVOLTS}, ";").translate({44: 46, 46: 44}),
}


@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_makes_no_difference(tmp_path, way):
    assert_is_the_run(read(tmp_path, SAVED[way]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (with_line(30, "840,2.4,#DIV/0!,24"), "line 30, column \"Voltage (V)\": '#DIV/0!' is not a number"),
        (with_line(30, "840,2.4,3.8.1,24"), "line 30"),
        (with_line(30, "840,2.4,3,85,24"), "line 30: it has 5 fields, but the header has 4"),
        (with_line(30, "840,2.43.85"), "line 30: it has 2 fields"),
        (with_line(30, "840,3.85,24"), "line 30: it has 3 fields"),
        (with_line(30, "Time (s),Current (mA),Voltage (V),T"), "line 30: a second header"),
        (text(PLAIN, ",", ","), "export with semicolons or decimal points"),
        (CLEAN.replace("(A)", "(furlongs)"), 'the unit "furlongs"'),
        (CLEAN.replace("Voltage (V)", "Reading"), "Name it with --voltage-column. The columns are: 1"),
        (DATA, "no header"),
        (HEADER + "\n", "no rows of numbers"),
        ("", "is empty"),
        (gzip.compress(CLEAN.encode())[:-40], "damaged or cut off"),
        (bytes(range(256)) * 20, "not a text table"),
        (b"PK\x03\x04" + bytes(100), "not a workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 70 else "",
)
def test_a_broken_file_is_refused_with_its_cause(tmp_path, content, words):
    assert words in refusal(tmp_path, content)


@pytest.mark.parametrize("blank", ["", " ", "NaN", "N/A", "#N/A", "-", "inf"])
def test_a_blank_reading_stays_unknown_and_keeps_its_row(tmp_path, blank):
    log = read(tmp_path, with_line(30, f"840,2.4,{blank},24"))
    assert np.flatnonzero(np.isnan(log.voltage_v)).tolist() == [28]
    assert told(log, "line 30")
    assert len(log.complete().time_s) == 79


@pytest.mark.parametrize("tail", ["2400,-1", "2400,-1.2,3"])
def test_a_cut_off_last_line_is_passed_over(tmp_path, tail):
    log = read(tmp_path, CLEAN + tail)
    assert_is_the_run(log)
    assert told(log, "cut off")


def test_another_table_above_the_records_is_said_to_be_passed_over(tmp_path):
    log = read(tmp_path, "Step,Time,Current,Voltage,Mode\n1,600,0,4.2,rest\n2,600,2.46,2.5,CC\n\n" + CLEAN)
    assert_is_the_run(log)
    assert told(log, "the table at line 1")


def test_rows_may_leave_out_an_empty_last_field(tmp_path):
    lines = [line if n % 10 < 2 else line.rpartition(",")[0] + "\n" for n, line in enumerate(LINES)]
    np.testing.assert_array_equal(read(tmp_path, "".join(lines)).voltage_v[:, 0], VOLTAGE_V)


def test_a_comma_that_may_group_thousands_is_asked_about(tmp_path):
    content = "Time (s)\tCurrent (A)\tU (mV)\n0\t0\t3,900\n10\t2\t3,800\n20\t2\t3,790\n"
    assert "--decimal" in refusal(tmp_path, content)
    assert read(tmp_path, content, decimal="point").voltage_v[:, 0] == pytest.approx([3.9, 3.8, 3.79])


def test_a_point_that_may_group_thousands_between_semicolons_is_asked_about(tmp_path):
    content = "Time (s);Current (mA);Voltage (mV)\n0;0;4000\n10;2.000;3919\n20;2.000;3910\n"
    assert "--decimal" in refusal(tmp_path, content)
    assert abs(read(tmp_path, content, decimal="comma").current_a).max() == pytest.approx(2)
    for proven in (content.replace("\n10;", "\n10.5;"), content.replace("(mA)", "(A)")):
        assert read(tmp_path, proven).voltage_v[1, 0] == pytest.approx(3.919)
    volts = "Time (s);Current (A);Voltage (V)\n0;0;4.000\n10;2.000;3.919\n20;2.000;3.910\n"
    assert read(tmp_path, volts).voltage_v[1, 0] == pytest.approx(3.919)


def test_a_fault_far_down_a_long_file_is_placed_on_its_line(tmp_path):
    long = {"time_s": np.arange(7000.0), "current_a": 1.0, "voltage_v": 3.7}
    assert "line 6500," in refusal(tmp_path, "Title\n\n" + with_line(6498, "6496,1,oops", long))
    assert "line 6500:" in refusal(tmp_path, "Title\n\n" + with_line(6498, "6496,1,3,7", long))
    assert "line 6500: a quote" in refusal(tmp_path, "Title\n\n" + with_line(6498, '6496,"1,3.7', long))


def test_a_file_over_the_row_limit_is_refused_before_it_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MAX_ROWS", 50)
    assert "The limit is 50 rows" in refusal(tmp_path, with_line(60, "1,2,3,4,5,6"))


def test_a_file_over_the_size_limit_is_refused_unread(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("w") as file:
        file.write(CLEAN * 4)
        file.truncate(table.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="4,096 MB, the limit"):
        read_log(path)


def test_1024_cells_are_read_and_more_are_refused(tmp_path):
    def pack(cells):
        return {"t": TIME_S[15:25], "I": CURRENT_A[15:25]} | {f"V{n + 1}": VOLTAGE_V[15:25] for n in range(cells)}

    assert read(tmp_path, pack(1024)).cells == 1024
    assert "over 1,024 cells" in refusal(tmp_path, pack(1025))


@pytest.mark.parametrize(("name", "words"), [("a.csv", "no such file"), ("", "a folder"), ("cell.mpr", "BioLogic raw")])
def test_a_path_that_is_no_export_is_refused(tmp_path, name, words):
    (tmp_path / "cell.mpr").write_bytes(b"BIO-LOGIC MODULAR FILE")
    with pytest.raises(InputError, match=words):
        read_log(tmp_path / name)


EDITS = st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 400), st.text(',;\t\n"-.:/e0159 #\0', max_size=4))


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(edits=st.lists(EDITS, min_size=1, max_size=4))
@pytest.mark.filterwarnings("error")
def test_any_damage_gives_a_sound_log_or_an_input_error(tmp_path, edits):
    content = CLEAN
    for start, length, new in edits:
        content = content[:start] + new + content[start + length :]
    try:
        log = read(tmp_path, content)
    except InputError:
        return
    assert np.isfinite(log.time_s).all() and (np.diff(log.time_s) >= 0).all()
    assert len(log.time_s) == len(log.current_a) == len(log.voltage_v)

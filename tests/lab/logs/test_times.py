import numpy as np
import pytest

from tests.lab.logs.sample import (
    PLAIN,
    ROW,
    STEP_AH,
    STEP_TIME_S,
    TIME_S,
    assert_is_the_run,
    durations,
    plain,
    read,
    refusal,
    stamps,
    text,
    told,
    with_line,
)

CLOCKS = {
    "hours": {"Time (h)": TIME_S / 3600},
    "minutes": {"t/min": TIME_S / 60},
    "milliseconds": {"millis": TIME_S * 1000},
    "h:m:s": {"Time": durations("{h}:{m:02}:{s:02}")},
    "h:m:s:ms": {"Time": durations("{h}:{m:02}:{s:02}:000")},
    "days and h:m:s": {"Time": durations("2 days {h:02}:{m:02}:{s:02}")},
    "m:s": {"Time (mm:ss)": durations("{m:02}:{s:02}")},
    "letters": {"Time": durations("{h}h {m}m {s}s")},
    "time of day over midnight": {"Time": stamps("%H:%M:%S")},
    "twelve-hour time of day": {"Time": stamps("%I:%M:%S %p")},
    "date and time apart": {"Date": stamps("%d/%m/%Y"), "Time": stamps("%H:%M:%S")},
    "iso": {"timestamp": stamps("%Y-%m-%dT%H:%M:%S.000Z")},
    "compact iso": {"timestamp": stamps("%Y%m%dT%H%M%S")},
    "digits only": {"timestamp": stamps("%Y%m%d%H%M%S")},
    "day first": {"Date": stamps("%d/%m/%Y %H:%M:%S")},
    "month first": {"Date": stamps("%m/%d/%y %I:%M:%S %p")},
    "month by name": {"Date": stamps("%a %b %d %H:%M:%S %Y")},
    "unix": {"timestamp": 1.7e9 + TIME_S},
    "unix in ms": {"timestamp": (1.7e12 + 1000 * TIME_S).astype(int)},
    "excel days": {"Date": 45355.9 + TIME_S / 86400},
    "matlab days": {"Date": [f"{739315.9 + each / 86400:.9f}" for each in TIME_S]},
    "step time only": {"Step Time (s)": STEP_TIME_S},
    "time that restarts": {"Time (s)": STEP_TIME_S},
    "unit shown by the stamps": {"Test Time": TIME_S / 60, "Date": stamps("%Y-%m-%d %H:%M:%S")},
    "end of summer time": {"Date": stamps("%Y-%m-%d %H:%M:%S", TIME_S - 3600 * (ROW > 50))},
    "zone that changes": {
        "Date": np.where(ROW > 50, stamps("%FT%T+01:00"), stamps("%FT%T+02:00", TIME_S + 3600)),
    },
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_any_clock_gives_elapsed_seconds(tmp_path, clock):
    assert_is_the_run(read(tmp_path, plain("Time") | CLOCKS[clock]))


def test_stamps_in_whole_minutes_are_spread_over_their_minute(tmp_path):
    log = read(tmp_path, plain("Time", Date=stamps("%m/%d/%Y %H:%M")))
    assert_is_the_run(log)
    assert told(log, "spread")


def test_a_log_with_its_newest_row_first_is_turned_round(tmp_path):
    log = read(tmp_path, {name: values[::-1] for name, values in plain("Time", Date=stamps("%F %T")).items()})
    assert_is_the_run(log)
    assert log.time_s[0] == 0


def test_a_row_written_late_is_put_in_its_place(tmp_path):
    lines = text(PLAIN).splitlines(keepends=True)
    lines.insert(22, lines.pop(20))
    log = read(tmp_path, "".join(lines))
    assert_is_the_run(log)
    assert told(log, "line 23")


@pytest.mark.parametrize("typed", ["14", "140", "14400"])
def test_a_mistyped_time_is_refused_at_its_line(tmp_path, typed):
    assert "line 50" in refusal(tmp_path, with_line(50, f"{typed},0,3.877,26.5"))


def test_a_missing_time_is_interpolated(tmp_path):
    log = read(tmp_path, with_line(50, ",0,3.877,26.5"))
    assert_is_the_run(log)
    assert told(log, "no time")


def test_a_pause_that_only_the_stamps_show_is_kept(tmp_path):
    true_s = TIME_S + 7200 * (ROW >= 40)
    log = read(tmp_path, plain("Time") | {"Time (s)": STEP_TIME_S, "Date": stamps("%F %T", true_s)})
    np.testing.assert_allclose(log.time_s - log.time_s[0], true_s)


def test_a_date_that_may_begin_with_day_or_month_is_asked_about(tmp_path):
    content = "Date,I,V\n01/02/2024 10:00,0,3.9\n01/02/2024 11:00,0,3.9\n03/02/2024 11:00,0,3.9\n"
    assert "--date-order" in refusal(tmp_path, content)
    assert read(tmp_path, content, date_order="dmy").time_s[-1] == 49 * 3600
    assert read(tmp_path, content, date_order="mdy").time_s[-1] == (60 * 24 + 1) * 3600


def test_two_fields_that_may_be_hours_or_minutes_are_asked_about(tmp_path):
    columns = plain("Time", Time=durations("{m:02}:{s:02}"))
    assert "h:min or min:s" in refusal(tmp_path, columns)
    assert_is_the_run(read(tmp_path, columns, time_column="Time:min"))


def test_a_time_with_no_unit_is_read_as_seconds_and_said_to_be(tmp_path):
    assert told(read(tmp_path, plain("Time", Time=TIME_S)), "read as seconds")


@pytest.mark.parametrize(
    "columns",
    [
        plain("Time", Time=TIME_S / 3600),
        plain("Time", Time=TIME_S / 60) | {"Capacity (Ah)": STEP_AH},
        {"Time": np.arange(0, 10, 0.5), "Current (A)": 0.3, "Voltage (V)": np.linspace(4.1, 3.0, 20)},
    ],
    ids=["tiny steps", "the counter disagrees", "a discharge in ten seconds"],
)
def test_a_time_with_no_unit_that_cannot_be_seconds_is_asked_about(tmp_path, columns):
    assert '--time-column "Time:' in refusal(tmp_path, columns)

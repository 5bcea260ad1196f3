"""From snapshots, through the recorder and the database, to the rows of a query."""

from collections import defaultdict

import numpy as np
import pytest

from bmsd.store import HistorySettings, history
from bmsd.store.recorder import Recorder
from tests.support.snapshots import TIME, sample_fault, sample_snapshot, stale_snapshot

DAY_S = 86_400


class Tape:
    """A recorder in front of a database."""

    def __init__(self, database, **settings):
        self.database = database
        self.unwritten = defaultdict(list)
        self.recorder = Recorder(HistorySettings(**settings), lambda kind, row: self.unwritten[kind].append(row))
        self.recorder.resume(database.load().last_health_time)

    def show(self, now_s, step_s=0, **pack):
        self.recorder.observe(sample_snapshot(time=TIME + now_s + step_s, **pack), now_s)

    def write(self):
        self.database.newest = self.database.write(rows=self.unwritten)
        self.unwritten.clear()

    def read(self, kind, cell=None, start=0, end=1e10, points=10_000):
        query = history.Query(kind, cell, start, end, points)
        with self.database.backend.reader() as connection:
            pack = self.database.backend.pack
            return history.read(connection, pack, query, self.database.newest[kind], self.unwritten[kind])


@pytest.fixture
def tape(settings, open_database):
    return lambda pack="car", **given: Tape(open_database(settings, pack, **given), **given)


def test_a_row_holds_the_means_and_the_extremes_of_its_interval(tape):
    tape = tape()
    for now_s in range(11):
        tape.show(now_s, current_a=float(now_s), soc_min=0.2 if now_s == 4 else 0.5, soc=None)
    tape.write()
    row = tape.read("pack")[-1]
    assert (row["time"], row["current_a"], row["soc_min"], row["soc"]) == (TIME + 5.5, 5.5, 0.2, None)


def test_downsampling_covers_the_whole_range_and_keeps_a_short_peak(tape):
    tape = tape(pack_interval_s=1)
    for now_s in range(1000):
        tape.show(now_s, current_a=float(now_s), temperature_max_c=60.0 if now_s == 437 else 27.0)
        if now_s == 749:
            tape.write()
    rows = tape.read("pack", points=10)
    assert [row["current_a"] for row in rows] == pytest.approx(np.arange(10) * 100 + 49.5)
    assert [row["temperature_max_c"] for row in rows] == [27.0] * 4 + [60.0] + [27.0] * 5
    assert [row["current_a"] for row in tape.read("pack", start=TIME + 748, end=TIME + 751)] == [748, 749, 750, 751]


def test_the_history_of_a_cell_is_that_cells(tape):
    tape = tape()
    for now_s in range(0, 1200, 10):
        tape.show(now_s)
        if now_s == 600:
            tape.write()
    assert [row["time"] - TIME for row in tape.read("cell", cell=1)] == list(range(0, 1200, 60))
    rows = tape.read("cell", cell=4, points=4)
    assert [(row["soc"], row["voltage_v"], row["temperature_c"]) for row in rows] == [(0.8, 3.9, 27.0)] * 4
    assert tape.read("cell", cell=5) == []


def test_stale_data_leaves_a_gap(tape):
    tape = tape(pack_interval_s=1)
    tape.show(0)
    for now_s in range(1, 100):
        tape.recorder.observe(stale_snapshot(time=TIME + now_s), now_s)
    tape.show(100)
    assert [row["time"] - TIME for row in tape.read("pack")] == [0, 100]


def test_retention_keeps_the_last_running_time_of_this_pack_whatever_the_clock_does(tape):
    other, tape = tape("rack"), tape(retention_days=100 / DAY_S, pack_interval_s=1, cell_interval_s=10)
    other.show(0)
    other.write()
    for now_s in range(300):
        tape.show(now_s, step_s=400 * DAY_S * (now_s >= 290), current_a=float(now_s))
        if now_s % 50 == 49:
            tape.write()
    assert [row["current_a"] for row in tape.read("pack")] == list(range(200, 300))
    assert len(tape.read("cell", cell=1)) == 10
    assert len(other.read("pack")) == 1


def test_the_health_trend_is_thinned_and_keeps_its_span(tape):
    tape = tape(max_health_points=10)
    for day in range(60):
        tape.show(day * DAY_S, capacity_ah=100.0 - day)
        tape.write()
    days = [100 - row["capacity_ah"] for row in tape.read("health")]
    assert (len(days), days[0], days[-1]) == (10, 0, 59)
    assert max(np.diff(days)) <= 12
    assert {row["capacity_ah"] for row in tape.read("health", cell=4)} == {17.5}


def test_restarts_within_a_day_add_no_health_points(tape):
    for hour in (0, 8, 16, 25):
        run = tape()
        run.show(0, step_s=hour * 3600)
        run.write()
        times = [row["time"] - TIME for row in run.read("health")]
        run.database.close()
    assert times == [0, 25 * 3600]


def test_faults_and_key_cycles_are_logged_once_each(tape):
    tape = tape()
    fault = {"faults": [sample_fault(cell=2)]}
    for now_s, pack in enumerate([{}, fault, fault, {}, {"status": "off"}, {"status": "off"}, {}]):
        tape.show(now_s, **pack)
    tape.write()
    events = [(row["time"] - TIME, row["event"]) for row in tape.read("events")]
    assert events == [(0, "key_on"), (1, "fault_raised"), (3, "fault_cleared"), (4, "key_off"), (6, "key_on")]
    assert [row["event"] for row in tape.read("events", cell=2)] == ["fault_raised", "fault_cleared"]
    assert [row["event"] for row in tape.read("events", points=1)] == ["key_on"]


def test_the_event_log_keeps_its_newest_entries(tape):
    tape = tape(max_events=10)
    for number in range(25):
        tape.recorder.event(TIME + number, "key_on")
        tape.write()
    assert [row["time"] - TIME for row in tape.read("events")] == list(range(15, 25))


def test_disabled_history_records_nothing(tape):
    tape = tape(enabled=False)
    tape.show(0, faults=[sample_fault()])
    tape.recorder.key_off(TIME, "stopped")
    assert not tape.unwritten

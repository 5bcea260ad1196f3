"""The history route, over a store that records what it is asked."""

import csv
import io

import pytest

from tests.support.serving import client, hub_showing
from tests.support.snapshots import TIME, sample_snapshot

MESSAGE = 'lost "µ", then\nfound'


class Store:
    def __init__(self):
        self.asked = None
        self.error = None

    def read(self, kind, *, cell, start, end, points):
        self.asked = (kind, cell, start, end, points)
        if self.error:
            raise self.error
        if kind == "events":
            return [{"time": TIME, "event": "fault_raised", "cell": 2, "message": MESSAGE}]
        return [{"time": TIME - 10, "soc": 0.5, "voltage_v": float("nan")}, {"time": TIME, "soc": None, "seq": 7}]


@pytest.fixture(scope="module")
def store():
    return Store()


@pytest.fixture(scope="module")
def api(store):
    with client(hub_showing(sample_snapshot()), history=store) as connected:
        yield connected


@pytest.mark.parametrize(
    ("query", "asked"),
    [
        ("", ("pack", None, TIME - 3600, TIME, 500)),
        ("cell=3&last_s=60&points=10", ("cell", 3, TIME - 60, TIME, 10)),
        ("start=100&end=200", ("pack", None, 100, 200, 500)),
        ("start=2027-01-01T00:00:00Z&end=2027-01-01T03:00:00%2B02:00", ("pack", None, 1798761600, 1798765200, 500)),
        ("kind=health", ("health", None, 0, TIME, 500)),
        ("kind=events&cell=2", ("events", 2, 0, TIME, 500)),
    ],
)
def test_the_query_decides_what_is_read(api, store, query, asked):
    assert api.get(f"/api/v1/history?{query}").status_code == 200
    assert store.asked == asked


def test_json_rows_have_every_column_with_null_for_the_unknown(api):
    first, second = api.get("/api/v1/history?cell=1").json()["rows"]
    assert first == {"time": TIME - 10, "soc": 0.5, "soc_bound": None, "voltage_v": None, "temperature_c": None}
    assert second.keys() == first.keys()


def test_csv_leaves_the_unknown_empty_and_quotes_text(api):
    reply = api.get("/api/v1/history?cell=1&format=csv")
    assert reply.headers["content-type"].startswith("text/csv")
    assert reply.text.splitlines()[:2] == ["time,soc,soc_bound,voltage_v,temperature_c", "1799999990.0,0.5,,,"]
    (event,) = csv.DictReader(io.StringIO(api.get("/api/v1/history?kind=events&format=csv").text))
    assert (event["message"], event["cell"], event["code"]) == (MESSAGE, "2", "")


@pytest.mark.parametrize(
    ("query", "status", "words"),
    [
        ("kind=cell", 422, "needs cell"),
        ("kind=pack&cell=1", 422, "takes no cell"),
        ("cell=5", 404, "1 to 4"),
        ("start=2&end=1", 422, "after end"),
        ("start=1&last_s=1", 422, "not both"),
        ("start=nan", 422, "start"),
        ("start=1800000000000", 422, "milliseconds"),
        ("start=2027-01-01T00:00:00", 422, "zone"),
        ("end=yesterday", 422, "end"),
        ("points=0", 422, "points"),
        ("since=1", 422, "since"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(api, query, status, words):
    reply = api.get(f"/api/v1/history?{query}")
    assert reply.status_code == status
    assert words in reply.json()["detail"]


def test_a_store_that_is_down_gives_503_and_keeps_its_address_to_itself(api, store, monkeypatch, caplog):
    monkeypatch.setattr(store, "error", OSError("postgresql://bmsd:hunter2@db is down"))
    reply = api.get("/api/v1/history")
    assert reply.status_code == 503
    assert "hunter2" not in reply.text + caplog.text
    assert api.get("/api/v1/pack").status_code == 200

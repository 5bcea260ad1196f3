"""The snapshot over REST, from the real server."""

import json
from dataclasses import replace

import httpx
import numpy as np
import pytest

from bmsd.base.errors import InputError
from bmsd.pack.snapshot import Equalization, Target
from bmsd.serve import Health, HttpSettings, Hub, documents
from bmsd.serve.http import HttpServer
from tests.support.serving import HandClock, client, hub_showing
from tests.support.snapshots import TIME, sample_fault, sample_snapshot, stale_snapshot

PROBES = ("/healthz", "/readyz")


@pytest.fixture(scope="module")
def api():
    with client(hub_showing(sample_snapshot(faults=[sample_fault()]))) as connected:
        yield connected


@pytest.mark.parametrize(
    ("path", "pick", "expected"),
    [
        (
            "pack",
            [],
            {
                "name": "car",
                "status": "ok",
                "voltage_v": 15,
                "current_a": 10,
                "soc": 0.7,
                "soc_min": 0.5,
                "soc_max": 0.8,
            },
        ),
        (
            "cells",
            [3],
            {"cell": 4, "voltage_v": 3.9, "temperature_c": 27, "soc": 0.8, "soc_bound": 0.02, "stale": False},
        ),
        ("cells/1", [], {"cell": 1, "capacity_ah": 16, "capacity_bound_ah": 0.5, "resistance_ohm": 0.009}),
        (
            "limits",
            [1],
            {"horizon_s": 10, "discharge_current_a": 110, "discharge_power_w": 1540, "time": TIME, "valid_for_s": 2},
        ),
        (
            "limits",
            [2],
            {"charge_current_a": 20, "charge_power_w": 280, "charge_limited_by": "current", "discharge_cell": 1},
        ),
        ("equalization", [], {"active": True}),
        ("equalization", ["targets", 0], {"cell": 4, "action": "buck", "charge_ah": 0.5}),
        ("faults", [0], {"code": "cell_over_voltage", "severity": "critical", "cell": 2, "since": TIME - 60}),
        ("snapshot", ["cells", 1], {"cell": 2, "soc": 0.6}),
    ],
)
def test_each_route_holds_the_fields_of_the_contract(api, path, pick, expected):
    reply = api.get(f"/api/v1/{path}")
    found = reply.json()
    for key in pick:
        found = found[key]
    assert {key: found[key] for key in expected} == expected
    assert reply.headers["cache-control"] == "no-store"


def test_the_documents_for_replay_are_those_of_rest(api):
    assert documents(sample_snapshot(faults=[sample_fault()])) == api.get("/api/v1/snapshot").json()


@pytest.mark.parametrize(("cell", "status"), [(0, 404), (5, 404), (-1, 404), ("one", 422)])
def test_a_cell_that_does_not_exist_is_refused_in_a_sentence(api, cell, status):
    reply = api.get(f"/api/v1/cells/{cell}")
    assert reply.status_code == status
    assert isinstance(reply.json()["detail"], str)


def test_openapi_describes_every_field_that_is_served(api):
    shapes = api.get("/openapi.json").json()["components"]["schemas"]
    whole = api.get("/api/v1/snapshot").json()
    served = {
        "Pack": whole["pack"],
        "Cell": whole["cells"][0],
        "Limit": whole["limits"][0],
        "Fault": whole["faults"][0],
    }
    for name, document in served.items():
        assert set(shapes[name]["properties"]) == set(document)


def test_what_is_not_finite_is_null_and_a_tiny_resistance_keeps_its_digits():
    snapshot = sample_snapshot(soc=float("nan"), power_w=np.float64("inf"))
    cells = replace(snapshot.cells, soc=np.array([np.nan, np.inf, -np.inf, 0.5]), resistance_ohm=np.full(4, 1.234e-4))
    shown = json.loads(hub_showing(replace(snapshot, cells=cells)).view().whole, parse_constant=pytest.fail)
    assert (shown["pack"]["soc"], shown["pack"]["power_w"]) == (None, None)
    assert [each["soc"] for each in shown["cells"]] == [None, None, None, 0.5]
    assert shown["cells"][0]["resistance_ohm"] == 1.234e-4


def test_many_targets_are_written_like_a_few():
    targets = [
        Target(cell, "buck", np.float64(1 / 3), np.int64(cell), None if cell % 2 else 60.0) for cell in range(20)
    ]
    for count in (2, 20):
        snapshot = replace(sample_snapshot(), equalization=Equalization(True, "", tuple(targets[:count])))
        assert json.loads(hub_showing(snapshot).view().json("equalization"))["targets"][:2] == [
            {"cell": 0, "action": "buck", "charge_ah": 0.333333, "priority": 0, "duration_s": 60},
            {"cell": 1, "action": "buck", "charge_ah": 0.333333, "priority": 1, "duration_s": None},
        ]


def test_probes_and_values_follow_the_loop_from_start_to_stuck():
    clock = HandClock()
    hub = Hub("car", 4, clock=clock)
    with client(hub) as api:

        def state():
            whole = api.get("/api/v1/snapshot").json()
            probes = [api.request(method, path).status_code for method in ("GET", "HEAD") for path in PROBES]
            assert probes[:2] == probes[2:]
            limit_w = max(each["discharge_power_w"] for each in whole["limits"])
            return *probes[:2], whole["pack"]["status"], whole["cells"][0]["voltage_v"], limit_w

        assert state() == (503, 503, "starting", None, 0)
        hub.publish(stale_snapshot())
        assert state() == (200, 503, "stale", None, 0)
        hub.publish(sample_snapshot(faults=[sample_fault()]))
        assert state() == (200, 200, "ok", 3.6, 1652)
        clock.now_s += 4
        assert state() == (503, 503, "stale", None, 0)
        stuck = api.get("/api/v1/snapshot").json()
        assert (stuck["equalization"]["targets"], len(stuck["faults"])) == ([], 1)
        assert (stuck["cells"][0]["stale"], stuck["cells"][0]["capacity_ah"]) == (True, 16)


def test_a_port_in_use_is_refused_with_the_cure(api):
    with pytest.raises(InputError, match=r"in use.*http\.port"):
        HttpServer(HttpSettings(port=api.base_url.port), Hub("car", 4), Health())


def test_the_port_is_free_again_after_a_stop():
    with client(Hub("car", 4)) as first:
        first.get("/healthz")
    with pytest.raises(httpx.ConnectError):
        httpx.get(first.base_url, trust_env=False)
    with client(Hub("car", 4), port=first.base_url.port) as second:
        assert second.get("/api/v1/pack").json()["status"] == "starting"

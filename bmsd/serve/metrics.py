"""Prometheus metrics, in base units. An unknown value has no series: 0 would be a lie, and NaN spoils every sum."""

import itertools
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from bmsd import __version__
from bmsd.pack.snapshot import Severity, Snapshot, Status
from bmsd.serve.health import TICK_BUCKETS_S, Durations, Health
from bmsd.serve.hub import Hub, View
from bmsd.serve.render import encode, plain

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS_PER_HOUR = 3600


class _Gauge(NamedTuple):
    name: str
    field: str
    help: str
    scale: int = 1

    def value(self, shown: Any) -> Any:
        """From the value that REST shows, so that the two agree to the last digit."""
        return shown if shown is None or self.scale == 1 else round(shown * self.scale, 4)


_CELL = (
    _Gauge("cell_voltage_volts", "voltage_v", "Measured voltage."),
    _Gauge("cell_temperature_celsius", "temperature_c", "Temperature."),
    _Gauge("cell_soc_ratio", "soc", "State of charge."),
    _Gauge("cell_soc_bound_ratio", "soc_bound", "3-sigma half-width of the state of charge."),
    _Gauge("cell_capacity_coulombs", "capacity_ah", "Tracked capacity.", _SECONDS_PER_HOUR),
    _Gauge("cell_capacity_bound_coulombs", "capacity_bound_ah", "3-sigma half-width of capacity.", _SECONDS_PER_HOUR),
    _Gauge("cell_resistance_ohms", "resistance_ohm", "Tracked 10 s resistance, referred to half charge and 25 C."),
    _Gauge("cell_capacity_fade_ratio", "capacity_fade", "Share of capacity lost."),
    _Gauge("cell_power_fade_ratio", "power_fade", "Share of power lost."),
    _Gauge("cell_stale", "stale", "1 while the cell has no fresh voltage."),
)
_PACK = (
    _Gauge("pack_voltage_volts", "voltage_v", "Voltage of the string."),
    _Gauge("pack_current_amperes", "current_a", "Current; positive is discharge."),
    _Gauge("pack_power_watts", "power_w", "Power; positive is discharge."),
    _Gauge("pack_soc_ratio", "soc", "State of charge of the string."),
    _Gauge("pack_soc_bound_ratio", "soc_bound", "3-sigma half-width of the state of charge."),
    _Gauge("pack_soc_min_ratio", "soc_min", "State of charge of the emptiest cell."),
    _Gauge("pack_soc_max_ratio", "soc_max", "State of charge of the fullest cell."),
    _Gauge("pack_temperature_min_celsius", "temperature_min_c", "Temperature of the coldest cell."),
    _Gauge("pack_temperature_max_celsius", "temperature_max_c", "Temperature of the hottest cell."),
    _Gauge("pack_energy_joules", "energy_wh", "Energy left to draw.", _SECONDS_PER_HOUR),
    _Gauge("pack_capacity_coulombs", "capacity_ah", "Usable capacity.", _SECONDS_PER_HOUR),
    _Gauge("pack_capacity_fade_ratio", "capacity_fade", "Share of capacity lost."),
    _Gauge("pack_power_fade_ratio", "power_fade", "Share of power lost."),
    _Gauge("pack_weakest_cell", "weakest_cell", "Number of the weakest cell."),
)
_LIMIT = (
    _Gauge("limit_current_amperes", "current_a", "Largest current allowed over the horizon."),
    _Gauge("limit_power_watts", "power_w", "Largest power allowed over the horizon."),
)
_TARGET = _Gauge("equalization_charge_coulombs", "charge_ah", "Charge left to move.", _SECONDS_PER_HOUR)
_COUNTERS = (
    ("can_frames", "frames", "Frames received."),
    ("can_decode_errors", "decode_errors", "Mapped frames that could not be decoded."),
    ("can_dropped_frames", "dropped_frames", "Frames shed under overload."),
    ("can_error_frames", "error_frames", "Error frames reported by the controller."),
    ("can_reopens", "bus_reopens", "Times that the bus was opened again."),
    ("store_saves", "saves", "Checkpoints saved."),
    ("store_save_errors", "save_errors", "Checkpoints that could not be saved."),
    ("mqtt_errors", "mqtt_errors", "Connections to the broker that failed or were lost."),
)


class _Families(NamedTuple):
    """What `generate_latest` takes in place of a registry."""

    families: Iterable[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


class Metrics:
    """The text of `/metrics`. The part that comes from a snapshot is rendered once for it."""

    def __init__(self, hub: Hub, health: Health) -> None:
        self._hub = hub
        self._health = health
        self._process = ProcessCollector(registry=CollectorRegistry())
        self._rendered: tuple[View | None, bytes] = (None, b"")
        # prometheus_client escapes and sorts the labels of every sample anew, which for a thousand cells takes
        # longer than a tick may wait. So it writes the cells' lines once, and a scrape only adds the values.
        self._cell_lines = [self._lines_without_values(gauge) for gauge in _CELL]

    def render(self) -> bytes:
        view = self._hub.view()
        if self._rendered[0] is not view:
            self._rendered = (view, self._cells(view) + generate_latest(_Families(self._pack(view.snapshot))))
        return self._rendered[1] + generate_latest(_Families([*self._daemon(), *self._process.collect()]))

    def _lines_without_values(self, gauge: _Gauge) -> tuple[str, list[str]]:
        family = self._labelled(gauge.name, gauge.help, ["cell"], [([1], 0)])
        *header, sample, _ = generate_latest(_Families([family])).decode().split("\n")
        before, _, after = sample.rpartition(" ")[0].partition('cell="1"')
        return "\n".join([*header, ""]), [f'{before}cell="{row + 1}"{after} ' for row in range(self._hub.series)]

    def _cells(self, view: View) -> bytes:
        text = []
        for gauge, (header, starts) in zip(_CELL, self._cell_lines, strict=True):
            # A list is written as JSON many times faster than its floats are one by one.
            values = view.columns[gauge.field]
            if gauge.field == "stale":
                values = list(map(int, values))
            elif gauge.scale != 1:
                values = list(map(gauge.value, values))
            numbers = encode(values).decode()[1:-1].split(",")
            text.append(header)
            text += [f"{start}{number}\n" for start, number in zip(starts, numbers, strict=True) if number != "null"]
        return "".join(text).encode()

    def _labelled(
        self, name: str, text: str, labels: list[str], samples: Iterable[tuple[list[Any], float | None]]
    ) -> Metric:
        family = GaugeMetricFamily(f"bmsd_{name}", text, labels=["pack", *labels])
        for values, value in samples:
            if value is not None:
                family.add_metric([self._hub.name, *("" if each is None else str(each) for each in values)], value)
        return family

    def _gauge(self, name: str, text: str, value: float | None) -> Metric:
        return self._labelled(name, text, [], [([], value)])

    def _pack(self, snapshot: Snapshot) -> Iterator[Metric]:
        pack = snapshot.pack
        statuses = (([status], status == pack.status) for status in get_args(Status))
        yield self._labelled("pack_status", "1 for the present status.", ["status"], statuses)
        yield self._gauge("ready", "1 while the estimates are fresh.", snapshot.ready)
        for gauge in _PACK:
            yield self._gauge(gauge.name, gauge.help, gauge.value(plain(getattr(pack, gauge.field))))
        for gauge in _LIMIT:
            limits = (
                ([direction, f"{limit.horizon_s:g}"], plain(getattr(limit, f"{direction}_{gauge.field}")))
                for limit in snapshot.limits
                for direction in ("discharge", "charge")
            )
            yield self._labelled(gauge.name, gauge.help, ["direction", "horizon_s"], limits)

        yield self._gauge("equalization_active", "1 while there are targets.", snapshot.equalization.active)
        targets = (
            ([each.cell, each.action], _TARGET.value(plain(each.charge_ah))) for each in snapshot.equalization.targets
        )
        yield self._labelled(_TARGET.name, _TARGET.help, ["cell", "action"], targets)

        raised = Counter(fault.severity for fault in snapshot.faults)
        counts = (([severity], raised[severity]) for severity in get_args(Severity))
        yield self._labelled("faults", "Number of raised faults.", ["severity"], counts)
        # Two sensors can raise one code with no cell, and Prometheus refuses a series that comes twice.
        distinct = dict.fromkeys((fault.code, fault.severity, fault.cell) for fault in snapshot.faults)
        faults = ((list(labels), 1) for labels in distinct)
        yield self._labelled("fault_active", "1 for each raised fault.", ["code", "severity", "cell"], faults)

    def _daemon(self) -> Iterator[Metric]:
        health = self._health
        yield self._labelled("build_info", "Always 1.", ["version"], [([__version__], 1)])
        yield self._gauge("ticking", "1 while the loop is ticking.", self._hub.ticking)
        yield self._gauge("can_up", "1 while the bus is open.", health.bus_up)
        yield self._gauge("store_up", "1 while the store can be written.", health.store_up)
        yield self._gauge("mqtt_connected", "1 while the broker is connected.", health.mqtt_connected)
        age_s = None if health.last_save_s is None else round(time.monotonic() - health.last_save_s, 3)
        yield self._gauge("store_last_save_age_seconds", "Time since the last checkpoint was saved.", age_s)
        for name, field, text in _COUNTERS:
            counter = CounterMetricFamily(f"bmsd_{name}", text, labels=["pack"])
            counter.add_metric([self._hub.name], getattr(health, field))
            yield counter
        yield self._histogram("tick_duration_seconds", "Time that a tick took.", health.tick_duration)
        yield self._histogram("tick_lateness_seconds", "Time by which a tick was late.", health.tick_lateness)

    def _histogram(self, name: str, text: str, durations: Durations) -> Metric:
        family = HistogramMetricFamily(f"bmsd_{name}", text, labels=["pack"])
        edges = [*map(str, TICK_BUCKETS_S), "+Inf"]
        buckets = list(zip(edges, itertools.accumulate(durations.counts), strict=True))
        family.add_metric([self._hub.name], buckets, durations.total_s)
        return family

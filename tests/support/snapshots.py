"""Snapshots with round numbers, for testing outputs without an engine."""

from dataclasses import replace

import numpy as np

from bmsd.pack.snapshot import CellsView, Equalization, Fault, Initialisation, Limit, PackView, Snapshot, Target

TIME = 1_800_000_000.0


def sample_fault(code="cell_over_voltage", cell=2, severity="critical", latched=True):
    return Fault(code=code, severity=severity, cell=cell, since=TIME - 60, latched=latched, message=f"{code} is raised")


def sample_limit(horizon_s, time=TIME, discharge_current_a=None, voltage_v=14.0):
    discharge_current_a = 120.0 - horizon_s if discharge_current_a is None else discharge_current_a
    return Limit(
        horizon_s=horizon_s,
        discharge_current_a=discharge_current_a,
        discharge_power_w=discharge_current_a * voltage_v,
        discharge_limited_by="voltage",
        discharge_cell=1,
        charge_current_a=20.0,
        charge_power_w=20.0 * voltage_v,
        charge_limited_by="current",
        charge_cell=None,
        time=time,
        valid_for_s=2.0,
    )


def sample_snapshot(series=4, name="car", time=TIME, faults=(), **pack):
    """A pack under 10 A of load. From the first cell to the last, SOC runs from 0.5 to 0.8 and voltage from 3.6 to 3.9.

    Further keywords replace fields of the pack.
    """
    ramp = np.linspace(0, 1, series)
    cells = CellsView(
        module=np.arange(series) // 12 + 1,
        voltage_v=3.6 + 0.3 * ramp,
        temperature_c=24.0 + 3 * ramp,
        soc=0.5 + 0.3 * ramp,
        soc_bound=np.full(series, 0.02),
        capacity_ah=16.0 + 1.5 * ramp,
        capacity_bound_ah=np.full(series, 0.5),
        resistance_ohm=0.009 - 0.003 * ramp,
        resistance_bound_ohm=np.full(series, 0.0005),
        capacity_fade=0.09 - 0.09 * ramp,
        power_fade=0.3 - 0.3 * ramp,
        peak_discharge_a=110.0 + 60 * ramp,
        stale=np.zeros(series, bool),
    )
    voltage_v = 3.75 * series
    view = PackView(
        name=name,
        status="ok",
        reason=None,
        voltage_v=voltage_v,
        current_a=10.0,
        power_w=10.0 * voltage_v,
        soc=0.7,
        soc_bound=0.02,
        soc_min=0.5,
        soc_max=0.8,
        temperature_min_c=24.0,
        temperature_max_c=27.0,
        energy_wh=28.0 * series,
        capacity_ah=11.5,
        capacity_fade=0.09,
        power_fade=0.3,
        weakest_cell=1,
        initialisation=Initialisation("cold", "no saved state"),
    )
    target = Target(cell=series, action="buck", charge_ah=0.5, priority=1, duration_s=18000.0)
    return Snapshot(
        time=time,
        pack=replace(view, **pack),
        cells=cells,
        limits=tuple(sample_limit(horizon_s, time, voltage_v=3.5 * series) for horizon_s in (2.0, 10.0, 30.0)),
        equalization=Equalization(active=True, reason="the fullest cell limits charging", targets=(target,)),
        faults=tuple(faults),
    )


def stale_snapshot(series=4, name="car", time=TIME):
    """The first cell has fallen silent: its values are unknown and the limits are zero."""
    live = sample_snapshot(series, name, time, status="stale", reason="cell 1 is silent", voltage_v=None, soc=None)
    silent = np.arange(series) == 0
    unknown = {each: np.where(silent, np.nan, getattr(live.cells, each)) for each in ("voltage_v", "soc", "soc_bound")}
    zero = {
        f"{direction}_{field}": value
        for direction in ("discharge", "charge")
        for field, value in {"current_a": 0.0, "power_w": 0.0, "limited_by": "stale", "cell": None}.items()
    }
    return replace(
        live,
        cells=replace(live.cells, stale=silent, **unknown),
        limits=tuple(replace(limit, **zero) for limit in live.limits),
        equalization=Equalization(active=False, reason="the data is stale", targets=()),
    )

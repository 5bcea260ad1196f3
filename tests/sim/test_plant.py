import numpy as np
import pytest

from bmsd.cell import Circuit, load_cell
from bmsd.sim import Plant, Sensors, Simulator, Spread
from bmsd.sim.loads import Charge, Constant, Drive, Routine
from bmsd.sim.plant import DAY_S, HOUR_S
from bmsd.sim.simulator import Balancer

ALIKE = Spread(0, 0, 0, 0, 0)


@pytest.fixture(scope="module")
def model():
    return load_cell("panasonic-18650pf")


def simulator_of(plant, load):
    return Simulator(plant, Sensors(plant.model, plant.series, 2.0, 1), load)


def test_cells_differ_by_the_spread_and_the_seed_picks_which(model):
    plant = Plant(model, 12, 0.5, Spread(soc=0.1, capacity=0.2, resistance=0.6))
    assert (plant.soc.min(), plant.soc.max()) == pytest.approx((0.45, 0.55))
    assert np.ptp(plant.capacity_ah) == pytest.approx(0.2 * model.capacity_ah)
    assert plant.resistance_ohm().max() / plant.resistance_ohm().min() == pytest.approx(1.3 / 0.7)
    assert np.ptp(plant.temperature_c) > 3
    assert (
        Plant(model, 12, seed=1).soc.tolist() == Plant(model, 12, seed=1).soc.tolist() != Plant(model, 12).soc.tolist()
    )


@pytest.mark.parametrize("soc", [0.0, 1.0])
def test_no_cell_starts_past_empty_or_full(model, soc):
    assert abs(Plant(model, 12, soc).soc - 0.5).max() == pytest.approx(0.5)


def test_the_plant_is_near_the_filters_model_but_is_not_that_model(model):
    current_a = Drive(model)(np.arange(1800.0), None, 0.0)
    gap_v = Plant(model, 1, 0.9, ALIKE).run(current_a, 1.0) - Circuit(model, 0.9).run(current_a, 1.0, 25.0)
    assert 0.003 < np.sqrt(np.mean(gap_v**2)) < 0.04


def test_charge_is_counted_and_a_preview_changes_nothing(model):
    plant, current_a = Plant(model, 3, 0.8), np.full(60, 2.0)
    before = plant.soc * plant.capacity_ah
    previewed_v = plant.preview(current_a, 1.0)
    assert (plant.run(current_a, 1.0) == previewed_v).all()
    assert before - plant.soc * plant.capacity_ah == pytest.approx(2.0 / 60, rel=1e-3)


def test_cells_warm_under_load_and_cool_and_self_discharge_at_rest(model):
    plant = Plant(model, 1, 0.9, ALIKE)
    for _ in range(20):
        plant.run(np.full(60, 1.5 * model.capacity_ah), 1.0)
    assert 28 < plant.temperature_c[0] < 45
    soc = plant.soc[0]
    plant.rest(30 * DAY_S)
    assert plant.temperature_c[0] == pytest.approx(25)
    assert plant.soc[0] == pytest.approx(soc * (1 - model.self_discharge_per_month))


@pytest.mark.parametrize("cell", ["panasonic-18650pf", "a123-26650", "lead-acid-12v"])
def test_the_routine_cycles_inside_the_ratings(cell):
    model = load_cell(cell)
    routine, phases, ratings = Routine(model), [], model.ratings
    simulator = simulator_of(Plant(model, 4), routine)
    while len(phases) < 6:
        reports = simulator.advance(60)
        phases += [routine.phase] * (phases[-1:] != [routine.phase])
        assert ratings.voltage_min_v * 0.998 < reports.cell_voltage.value.min()
        assert reports.cell_voltage.value.max() < ratings.voltage_max_v * 1.002
        assert -ratings.charge_current_a < reports.current.value.min()
        assert reports.current.value.max() < ratings.discharge_current_a
        assert simulator.plant.soc.min() > 0.05
    assert phases == ["driving", "resting", "charging", "resting", "driving", "resting"]
    assert simulator.time_s < DAY_S


def test_a_charger_tapers_at_the_rated_voltage(model):
    simulator = simulator_of(Plant(model, 4, 0.9), Charge(model))
    for _ in range(60):
        simulator.advance(60)
    assert simulator.voltage_v.max() == pytest.approx(4.2, abs=0.002)
    assert 0 < -simulator.current_a < model.capacity_ah / 10


def test_a_full_lead_acid_battery_on_float_takes_a_small_current_and_stores_none():
    model = load_cell("lead-acid-12v")
    simulator = simulator_of(Plant(model, 1, 0.95), Constant(-0.1 * model.capacity_ah))
    simulator.window_v = (10.5, 13.6)
    while simulator.time_s < 24 * HOUR_S:
        simulator.advance(600)
    assert simulator.voltage_v[0] == pytest.approx(13.6, abs=0.01)
    assert 0.001 < -simulator.current_a / model.capacity_ah < 0.01
    assert 0.999 < simulator.plant.soc[0] <= 1


def test_a_shuffler_returns_to_the_string_what_it_does_not_lose():
    assert Balancer(1.0).currents_a(np.array([1, 0, -1, 0])).tolist() == [1, 0, -1, 0]
    assert Balancer(1.0, 0.8).currents_a(np.array([1, 0, 0, 0])) == pytest.approx([0.8, -0.2, -0.2, -0.2])

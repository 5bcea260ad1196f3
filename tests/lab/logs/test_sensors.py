"""The choice of columns, the current's sign and the charge counter."""

import numpy as np
import pytest

from tests.lab.logs.sample import (
    CURRENT_A,
    DISCHARGED_AH,
    IN_AH,
    OUT_AH,
    PLAIN,
    ROW,
    STEP,
    STEP_AH,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_run,
    plain,
    read,
    refusal,
    states,
    text,
    told,
)

UNSIGNED = PLAIN | {"Current (A)": abs(CURRENT_A)}
FLAT = PLAIN | {"Voltage (V)": 3.3}


@pytest.mark.parametrize(("sign", "meaning"), [(1, "discharge"), (-1, "charge")])
def test_the_sign_is_inferred_from_the_voltage_and_stated(tmp_path, sign, meaning):
    log = read(tmp_path, PLAIN | {"Current (A)": sign * CURRENT_A})
    assert_is_the_run(log)
    assert told(log, f"positive current is {meaning}")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("rows", "true_a"), [(slice(20, 40), 2.46), (slice(60, 80), -1.23)])
def test_one_steady_step_shows_its_direction_by_its_drift(tmp_path, sign, rows, true_a):
    log = read(tmp_path, {"time_s": TIME_S[rows], "current_a": sign * 1.0 * abs(true_a), "voltage_v": VOLTAGE_V[rows]})
    assert set(log.current_a) == {true_a}


@pytest.mark.parametrize(
    "witness",
    [
        {"State": states("R", "D", "C")},
        {"Mode": states("REST", "DCHG", "CHRG")},
        {"Step Type": states("Rest", "CC Discharge", "CC-CV Charge")},
        {"Command": states("R", "D_CC", "C_CC")},
        {"Type": states("Rest", "CCD", "CCCVC")},
        {"Status": states("idle", "discharging", "charging")},
        {"Charge (Ah)": IN_AH, "Discharge (Ah)": OUT_AH},
    ],
    ids=lambda witness: next(iter(witness)),
)
def test_an_unsigned_current_takes_its_direction_from_the_tester(tmp_path, witness):
    assert_is_the_run(read(tmp_path, UNSIGNED | witness))


def test_a_trickle_charge_keeps_its_direction_beside_large_unsigned_pulses(tmp_path):
    true_a = np.array([0, 30, 0, -0.1])[STEP]
    log = read(tmp_path, PLAIN | {"Current (A)": abs(true_a), "State": states("R", "D", "C")})
    np.testing.assert_array_equal(log.current_a, true_a)


def test_charge_and_discharge_currents_in_two_columns_are_joined(tmp_path):
    both = {"Charge current (A)": (-CURRENT_A).clip(0), "Discharge current (A)": CURRENT_A.clip(0)}
    assert_is_the_run(read(tmp_path, plain("Current") | both))


def test_an_unsigned_current_with_no_state_is_refused(tmp_path):
    assert "unsigned" in refusal(tmp_path, UNSIGNED)


def test_an_unsigned_charge_is_not_outvoted_by_many_discharge_pulses(tmp_path):
    true_a = np.concatenate([np.tile([0, 0, 0, 3, 3, 3], 40), np.full(240, -1.5)])
    voltage_v = 4.1 - np.cumsum(true_a) / 500 - 0.04 * true_a
    assert "unsigned" in refusal(tmp_path, {"t": 10.0 * np.arange(480), "I": abs(true_a), "V": voltage_v})


def test_a_sign_that_nothing_shows_is_asked_for(tmp_path):
    assert "--current-positive" in refusal(tmp_path, FLAT)
    np.testing.assert_array_equal(read(tmp_path, FLAT, current_positive="charge").current_a, -CURRENT_A)


def test_a_state_that_contradicts_the_voltage_is_asked_about(tmp_path):
    assert "--current-positive" in refusal(tmp_path, PLAIN | {"State": states("R", "C", "D")})


def test_a_stated_sign_is_obeyed_with_a_warning_if_the_data_contradicts_it(tmp_path):
    log = read(tmp_path, PLAIN, current_positive="charge")
    np.testing.assert_array_equal(log.current_a, -CURRENT_A)
    assert told(log, "check --current-positive")


def test_a_current_with_no_unit_that_may_be_milliamperes_is_asked_about(tmp_path):
    columns = plain("Current", Current=1000 * CURRENT_A)
    assert '"Current:mA"' in refusal(tmp_path, columns)
    assert_is_the_run(read(tmp_path, columns, current_column="Current:mA"))


def test_a_c_rate_is_not_taken_for_amperes(tmp_path):
    assert 'the unit "C"' in refusal(tmp_path, plain("Current") | {"Current (C)": CURRENT_A})


def test_a_voltage_from_swapped_leads_is_refused_as_it_would_turn_the_sign(tmp_path):
    assert "is negative" in refusal(tmp_path, PLAIN | {"Voltage (V)": -VOLTAGE_V})


def test_two_currents_that_differ_are_asked_about(tmp_path):
    assert "Choose with --current-column" in refusal(tmp_path, PLAIN | {"I (A)": 2 * CURRENT_A})


def test_millivolts_and_kelvin_are_known_by_their_size(tmp_path):
    columns = {"t": TIME_S, "I": CURRENT_A, "U": 1000 * VOLTAGE_V, "Temp": TEMPERATURE_C + 273.15}
    assert_is_the_run(read(tmp_path, columns))


def test_fahrenheit_is_converted(tmp_path):
    assert_is_the_run(read(tmp_path, plain("Temp") | {"Temp (°F)": TEMPERATURE_C * 1.8 + 32}))


@pytest.mark.parametrize(
    "name", ["Cell {} (V)", "V{}", "cell_{:02}_v", "Cell Voltage A{}", "Aux_Voltage_{}(V)", "voltage_v_{}", "Vcell{}"]
)
@pytest.mark.parametrize("total", ["Voltage (V)", "Pack Voltage (V)", None])
def test_a_packs_cells_are_read_in_natural_order_without_their_total(tmp_path, name, total):
    cells_v = VOLTAGE_V[:, None] + 0.01 * np.arange(12)
    columns = plain("Voltage") | {"Max Cell Voltage (V)": cells_v[:, -1], "Avg Cell (V)": cells_v[:, 5]}
    columns |= {total: cells_v.sum(axis=1)} if total else {}
    columns |= dict(sorted({name.format(n + 1): cells_v[:, n] for n in range(12)}.items()))
    np.testing.assert_allclose(read(tmp_path, columns).voltage_v, cells_v)


@pytest.mark.parametrize(("heading", "names"), [("cell", [1, 2]), ("Battery ID", ["B5", "B6"])])
def test_rows_of_several_cells_are_not_taken_for_one_cells(tmp_path, heading, names):
    columns = {name: np.repeat(values, 2) for name, values in PLAIN.items()} | {heading: np.tile(names, 80)}
    assert f'line 3, column "{heading}"' in refusal(tmp_path, columns)
    assert_is_the_run(read(tmp_path, PLAIN | {heading: names[0]}))


def test_unused_channels_after_the_last_cell_are_passed_over(tmp_path):
    log = read(tmp_path, plain("Voltage", Cell1=VOLTAGE_V, Cell2=VOLTAGE_V, Cell3=0.001))
    assert log.cells == 2
    assert told(log, "Cell3")


def test_a_dead_channel_between_cells_is_refused(tmp_path):
    assert '"Cell2" shows no voltage' in refusal(tmp_path, plain("Voltage", Cell1=3.7, Cell2=0.0, Cell3=3.7))


def test_the_temperature_is_the_mean_of_the_working_sensors_on_the_cell(tmp_path):
    sensors = {"T1": TEMPERATURE_C - 1, "T2": TEMPERATURE_C + 1, "T3": -999, "T4": 0, "Chamber Temp": 5}
    assert_is_the_run(read(tmp_path, plain("Temp") | sensors))


def test_a_heading_in_another_script_is_not_taken_for_a_garbled_degree_sign(tmp_path):
    assert read(tmp_path, plain("Temp") | {"Цикл": 3, "循环": 3}).temperature_c is None


def test_a_temperature_logged_less_often_holds_its_last_reading(tmp_path):
    log = read(tmp_path, plain("Temp", Temp=np.where(ROW % 10 == 0, TEMPERATURE_C.astype(str), "")))
    np.testing.assert_array_equal(log.temperature_c, np.repeat(TEMPERATURE_C[::10], 10))


def test_a_stated_temperature_serves_a_log_that_has_none(tmp_path):
    assert told(read(tmp_path, plain("Temp")), "25 C is assumed")
    assert set(read(tmp_path, plain("Temp"), temperature_c=-10).temperature_c) == {-10}


def test_flags_name_columns_that_are_not_recognised(tmp_path):
    columns = {"a": TIME_S / 60, "b [mA]": 1000 * CURRENT_A, "c": VOLTAGE_V, "d": TEMPERATURE_C, "e": DISCHARGED_AH}
    flags = {"time_column": "A:min", "current_column": "b", "voltage_columns": ("3",), "temperature_columns": ("d",)}
    assert_is_the_run(read(tmp_path, columns, counter_column="e", **flags), counter=True)


def test_a_table_with_no_header_is_read_by_column_numbers(tmp_path):
    flags = {"time_column": "1", "current_column": "2", "voltage_columns": ("3",), "temperature_columns": ("4",)}
    assert_is_the_run(read(tmp_path, text(PLAIN).split("\n", 1)[1], **flags))


def test_a_glob_names_the_cells(tmp_path):
    log = read(tmp_path, plain(tap10=VOLTAGE_V + 0.1, tap9=VOLTAGE_V), voltage_columns=("tap*",))
    np.testing.assert_allclose(log.voltage_v[0], [4.0, 4.1])


def test_a_misspelt_column_gets_a_suggestion(tmp_path):
    assert 'Did you mean "Current (A)"?' in refusal(tmp_path, PLAIN, current_column="Curent (A)")


@pytest.mark.parametrize(
    "count_ah",
    [DISCHARGED_AH, -DISCHARGED_AH, 3 - DISCHARGED_AH, STEP_AH, -np.sign(CURRENT_A) * STEP_AH, OUT_AH + IN_AH],
    ids=["net out", "net in", "remaining", "for each step", "signed for each step", "throughput"],
)
def test_any_kind_of_counter_gives_the_net_charge_out(tmp_path, count_ah):
    assert_is_the_run(read(tmp_path, PLAIN | {"Capacity (mAh)": 1000 * count_ah}), counter=True)


def test_a_counter_that_disagrees_with_the_current_is_not_used(tmp_path):
    log = read(tmp_path, PLAIN | {"Capacity (Ah)": 2 * DISCHARGED_AH})
    assert log.discharged_ah is None
    assert told(log, "disagrees")

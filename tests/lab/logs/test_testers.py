"""The sample run, laid out and headed as each tester's software does it."""

import numpy as np
import pytest

from tests.lab.logs.sample import (
    CURRENT_A,
    DISCHARGED_AH,
    IN_AH,
    OUT_AH,
    ROW,
    STEP,
    STEP_AH,
    STEP_TIME_S,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_run,
    durations,
    read,
    stamps,
    states,
    text,
)

CHARGING_A = -CURRENT_A
HMS = "{h:02}:{m:02}:{s:02}"
# Values that no reader should pick up.
OTHER = 3.3 + 0.01 * ROW

EXPORTS = {
    "arbin-mits-8": text({
        "Data Point": ROW + 1, "Date Time": stamps('"\t%m/%d/%Y %H:%M:%S.558"'), "Test Time (s)": TIME_S,
        "Step Time (s)": STEP_TIME_S, "Step Index": STEP, "TC_Counter1": 7, "Current (A)": CHARGING_A,
        "Voltage (V)": VOLTAGE_V, "Power (W)": OTHER, "Charge Capacity (Ah)": IN_AH, "Discharge Capacity (Ah)": OUT_AH,
        "mAh/g": 0, "ACR (Ohm)": "", "dV/dt (V/s)": OTHER, "dQ/dV (Ah/V)": "", "Aux_Temperature_1 (C)": TEMPERATURE_C,
        "Aux_dT/dt_1 (C/s)": OTHER,
    }),
    "arbin-mits-4": text({
        "Data_Point": ROW, "Test_Time(s)": TIME_S, "Date_Time": stamps("%m-%d-%Y %H:%M:%S"), "Current(A)": CHARGING_A,
        "Voltage(V)": VOLTAGE_V, "Charge_Capacity(Ah)": IN_AH, "Discharge_Capacity(Ah)": OUT_AH, "Is_FC_Data": 0,
        "ACI_Phase_Angle(Deg)": 0, "Aux_Voltage_1(V)": OTHER, "Temperature (C)_1": TEMPERATURE_C,
    }),
    "battery-archive": text({
        "Date_Time": stamps("%Y-%m-%d %H:%M:%S"), "Test_Time (s)": TIME_S, "Cycle_Index": 1.0,
        "Current (A)": CHARGING_A, "Voltage (V)": VOLTAGE_V, "Charge_Capacity (Ah)": IN_AH,
        "Discharge_Capacity (Ah)": OUT_AH, "Environment_Temperature (C)": 25, "Cell_Temperature (C)": TEMPERATURE_C,
    }),
    "maccor-unsigned": "Today's Date:\t5 March 2024\tDate of Test:\t4 March 2024, 11:40:00 PM\n"
    "Filename:\tcell_01\tTester Channel:\t1\nProcedure:\trate.000\tDescription:\t\n" + text({
        "Rec#": ROW + 1, "Cyc#": 0, "Step": STEP, "TestTime": durations("  0d {h:02}:{m:02}:{s}"),
        "StepTime": durations("  0d {h:02}:{m:02}:{s}", STEP_TIME_S), "Amp-hr": STEP_AH, "Watt-hr": OTHER,
        "Amps": abs(CURRENT_A), "Volts": VOLTAGE_V, "State": states("R", "D", "C"), "ES": 5,
        "DPt Time": stamps("%m/%d/%Y %H:%M:%S"), "Aux #1": TEMPERATURE_C, " Units": " C  ", "Aux #2": -2501.7,
        "Units": " C  ", "VAR1": 0.0, "": "",
    }, "\t"),
    "maccor-minutes": text({
        "Rec#": ROW, "Step": STEP, "Test (Min)": TIME_S / 60, "Step (Min)": STEP_TIME_S / 60,
        "mAmp-hr": 1000 * STEP_AH, "mAmps": 1000 * abs(CURRENT_A), "Volts": VOLTAGE_V, "State": states("R", "D", "C"),
        "Temp 1": TEMPERATURE_C, "EV Temp": 25,
    }, "\t"),
    "maccor-csv": "Today's Date ,05-Mar-24\nDate of Test:,04-Mar-24 11:40:00 PM\n" + text({
        "Rec": ROW, "Cycle C": 1, "Step": STEP, "Test Time (sec)": TIME_S, "Step Time (sec)": STEP_TIME_S,
        "Capacity": STEP_AH, "Energy": OTHER, "Current": abs(CURRENT_A), "Voltage": VOLTAGE_V,
        "MD": states("R", "D", "C"), "DPT Time": stamps("%d-%b-%y %I:%M:%S %p"), "Temp 1": TEMPERATURE_C,
    }),
    "neware-7": text({
        "Record Index": ROW, "Status": states("Rest", "CC_DChg", "CCCV_Chg"), "Jump": 1, "Cycle": 1, "Step": STEP,
        "Cur(mA)": 1000 * CHARGING_A, "Voltage(V)": VOLTAGE_V, "CapaCity(mAh)": 1000 * STEP_AH, "Energy(mWh)": OTHER,
        "Relative Time(h:min:s.ms)": durations("{h}:{m:02}:{s:02}.000", STEP_TIME_S),
        "Absolute Time": stamps("%Y-%m-%d %H:%M:%S"), "Auxiliary channel TU1 T(°C)": TEMPERATURE_C,
    }),
    "neware-chinese": text({
        "数据序号": ROW, "工步类型": states("搁置", "恒流放电", "恒流充电"), "时间": durations(HMS, STEP_TIME_S),
        "总时间": durations(HMS), "电流(A)": CHARGING_A, "电压(V)": VOLTAGE_V, "容量(Ah)": STEP_AH,
        "绝对时间": stamps("%Y-%m-%d %H:%M:%S"), "T1(℃)": TEMPERATURE_C,
    }).encode("gbk"),
    "biologic-ec-lab": ("EC-Lab ASCII FILE\nNb header lines : 7\n\nGalvanostatic Cycling\nEwe ctrl range : min = 0,00 V"
    "\nIs\t0,000\t-2,400\n" + text({
        "mode": 1, "ox/red": 0, "error": 0, "Ns": STEP, "time/s": TIME_S, "control/V/mA": OTHER, "Ewe/V": VOLTAGE_V,
        "dq/mA.h": OTHER, "(Q-Qo)/mA.h": -1000 * DISCHARGED_AH, "I Range": 41, "control/V": OTHER, "control/mA": OTHER,
        "<I>/mA": 1000 * CHARGING_A, "Capacitance charge/µF": OTHER, "Temperature/°C": TEMPERATURE_C, "P/W": OTHER,
    }, "\t", ",")).encode("cp1252"),
    "biologic-stamped": text({
        "time/s": stamps("%m/%d/%Y %H:%M:%S.7070"), "Ecell/V": VOLTAGE_V, "I/mA": 1000 * CHARGING_A,
        "Q discharge/mA.h": 1000 * STEP_AH * (STEP == 1), "Q charge/mA.h": 1000 * STEP_AH * (STEP == 3),
        "Temperature/°C": TEMPERATURE_C,
    }, "\t"),
    "basytec-hours": "~Resultfile from Basytec Battery Test System\n~\n" + text({
        "~Time[h]": TIME_S / 3600, "DataSet": ROW, "t-Step[h]": STEP_TIME_S / 3600, "t-Set[h]": OTHER, "Line": STEP,
        "Command": states("Pause", "Discharge", "Charge"), "U[V]": VOLTAGE_V, "I[A]": CHARGING_A,
        "Ah[Ah]": -DISCHARGED_AH, "Ah-Step": STEP_AH, "Wh[Wh]": OTHER, "T1[°C]": TEMPERATURE_C, "State": 1,
    }, " ", ","),
    "digatron-german": text({
        "Zeitstempel": stamps("%d.%m.%Y %H:%M:%S"), "Schritt": STEP, "Zustand": states("PAU", "ELA", "LAD"),
        "Programmdauer": durations(HMS + ",000"), "Schrittdauer": durations(HMS + ",000", STEP_TIME_S),
        "Spannung": VOLTAGE_V, "Strom": CHARGING_A, "AhAkku": -DISCHARGED_AH, "Temperatur": TEMPERATURE_C,
    }, ";", ","),
    "digatron-hashes": text({
        "Step": STEP, "Status": states("PAU", "DCH", "CHA"), "Timestamp": stamps("%Y-%m-%d %H:%M:%S+01:00"),
        "Program Duration#s": TIME_S, "Step Duration#s": STEP_TIME_S, "Voltage#V": VOLTAGE_V,
        "Current#mA": 1000 * CHARGING_A, "AhAccu#Ah": -DISCHARGED_AH, "T1#degC": TEMPERATURE_C, "Tenv#degC": 25,
    }),
    "novonix": "[Summary]\nNovonix HPC data file\nCapacity (Ah): 3\n[End Summary]\n[Data]\n" + text({
        "Date and Time": stamps("%m/%d/%Y %I:%M:%S %p"), "Cycle Number": 1, "Step Type": STEP,
        "Run Time (h)": TIME_S / 3600, "Step Time (h)": STEP_TIME_S / 3600, "Current (A)": CHARGING_A,
        "Potential (V)": VOLTAGE_V, "Capacity (Ah)": -DISCHARGED_AH, "Temperature (°C)": TEMPERATURE_C,
        "Circuit Temperature (°C)": 40, "dVdt (V/h)": OTHER, "dIdt (A/h)": OTHER,
    }),
    "landt": text({
        "channel_index": 1, "step_index": STEP, "date_time_iso_string": stamps("%m/%d/%Y %H:%M:%S"),
        "test_time_s": TIME_S, "step_time_s": STEP_TIME_S, "current_A": CHARGING_A, "voltage_V": VOLTAGE_V,
        "discharge_capacity_Ah": OUT_AH, "charge_capacity_Ah": IN_AH, "temperature_1_C": TEMPERATURE_C,
        "step_name": states("rest", "discharge CC", "charge CC"),
    }),
    "pec": "Request Year:,2024\nTest:,12\n#RESULTS CHECK\nReqYear,Test,CellNr,Type\n2024,12,1,3\n#END RESULTS CHECK\n"
    + text({
        "Test": 12, "Cell": 1, "Position": 3, "Step": STEP, "Total Time (Seconds)": TIME_S,
        "Load On Time (Seconds)": OTHER, "Step Time (Seconds)": STEP_TIME_S, "Cycle Charge Time (Seconds)": OTHER,
        "Real Time": stamps("%m/%d/%Y %H:%M:%S"), "Voltage (mV)": 1000 * VOLTAGE_V, "Current (mA)": 1000 * CHARGING_A,
        "Charge Capacity (mAh)": 1000 * IN_AH, "Discharge Capacity (mAh)": 1000 * OUT_AH, "ReasonCode": 30,
        "Ambient temperature (°C)": 25, "Cell surface temperature (°C)": TEMPERATURE_C, "Station Temperature (°C)": 31,
    }),
    "battery-data-format": text({
        "Test Time / s": TIME_S, "Voltage / V": VOLTAGE_V, "Current / A": CHARGING_A, "Unix Time / s": 1.7e9 + TIME_S,
        "Step Count / 1": STEP, "Ambient Temperature / degC": 25, "Surface Temperature T1 / degC": TEMPERATURE_C,
        "Charging Capacity / Ah": IN_AH, "Discharging Capacity / Ah": OUT_AH,
    }),
    "battery-data-format-names": text({
        "test_time_millisecond": 1000 * TIME_S, "voltage_volt": VOLTAGE_V, "current_ampere": CHARGING_A,
        "net_capacity_ah": -DISCHARGED_AH, "ambient_temperature_celsius": 25, "temperature_t1_celsius": TEMPERATURE_C,
    }),
    "pybamm": text({
        "Time [h]": TIME_S / 3600, "Current [A]": CURRENT_A, "Terminal voltage [V]": VOLTAGE_V,
        "Discharge capacity [A.h]": DISCHARGED_AH, "X-averaged cell temperature [K]": TEMPERATURE_C + 273.15,
    }),
}  # fmt: skip


@pytest.mark.parametrize("tester", EXPORTS)
def test_a_testers_export_is_read_without_flags(tmp_path, tester):
    assert_is_the_run(read(tmp_path, EXPORTS[tester]), counter=True)


@pytest.mark.parametrize("signed", [True, False])
def test_records_nested_under_steps_and_cycles_are_read(tmp_path, signed):
    records = {
        "": "", " ": "", "DataPoint": ROW, "Time": durations(HMS, STEP_TIME_S), "Total Time": durations(HMS),
        "Current(A)": CHARGING_A if signed else abs(CURRENT_A), "Voltage(V)": VOLTAGE_V, "Capacity(Ah)": STEP_AH,
        "V1(V)": 0.0, "T1(?)": TEMPERATURE_C, "CPU(?)": 35, "Aux. Tmax(?)": 35, "Aux.Ave.T(?)": 30,
    }  # fmt: skip
    header, *lines = text(records).splitlines()
    for step, kind in reversed(list(enumerate(["Rest", "CC DChg", "Rest", "CC Chg"]))):
        lines.insert(20 * step, ("" if step else "1,0.2,0.4") + f",{step + 1},{kind},00:10:00,0.4,4.0")
    title = ["Cycle Index,Chg. Cap.(Ah),DChg. Cap.(Ah)", ",Step Index,Step Type,Step Time,Capacity(Ah),End Voltage(V)"]
    assert_is_the_run(read(tmp_path, "\n".join([*title, header, *lines, ""])), counter=True)


def test_a_gamry_curve_is_read_below_its_units_row(tmp_path):
    columns = {"": "", "Pt": ROW, "T": TIME_S, "Vf": VOLTAGE_V, "Im": CHARGING_A, "Vu": 0.0, "Temp": TEMPERATURE_C}
    header, data = text(columns, "\t").split("\n", 1)
    content = f"EXPLAIN\nTAG\tPWR800\nCURVE\tTABLE\n{header}\n\t#\ts\tV\tA\tV\tdeg C\n{data}"
    assert_is_the_run(read(tmp_path, content))


@pytest.mark.parametrize(
    "headings",
    [
        "t,I,V,T",
        "time,current,voltage,temp",
        "Seconds,Amps,Volts,Celsius",
        "TIME_S,CURRENT_A,VOLTAGE_V,TEMPERATURE_C",
        "elapsed,ibat,vbat,tbat",
        "Time in s,Current in A,Voltage in V,Temperature in °C",
        "timeSec,batteryCurrentA,batteryVoltageV,batteryTempC",
        "Time,Current_measured,Voltage_measured,Temperature_measured",
        "Zeit [s],Strom [A],Spannung [V],Temperatur [°C]",
        "Temps (s),Courant (A),Tension (V),Température (°C)",
        "Tiempo (s),Corriente (A),Voltaje (V),Temperatura (ºC)",
        "Time [s],Pack Current [A],Cell Voltage [V],Battery_Temp_degC",
        "relativeTime,current,voltage,temperature",
    ],
)
def test_a_hand_made_table_is_read_by_its_headings(tmp_path, headings):
    columns = dict(zip(headings.split(","), (TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C), strict=True))
    assert_is_the_run(read(tmp_path, columns))


def test_a_meter_that_changes_range_is_read_by_each_rows_unit(tmp_path):
    small = abs(CURRENT_A) < 2
    current = {"Current": np.where(small, 1000, 1) * CURRENT_A, "Unit": np.where(small, "mA", "A")}
    assert_is_the_run(read(tmp_path, {"Time": TIME_S, **current, "Voltage": VOLTAGE_V}), temperature=False)

"""One made-up test under the headings and habits of many exports."""

import pytest

from support.log_files import assert_is_the_test, fields, read_text, said, table

NEWARE = ("Rest", "CC DChg", "CCCV Chg")
CHINESE = ("搁置", "恒流放电", "恒流充电")
US_DATE = "{at:%m/%d/%Y %H:%M:%S}"

# Each is the cycler, the headings, a row's template, and the words for rest, discharge and charge if it has any.
DIALECTS = {
    "arbin 4": (
        "Arbin",
        "Data_Point,Test_Time(s),Date_Time,Step_Time(s),Step_Index,Cycle_Index,Current(A),Voltage(V),dV/dt(V/s),"
        "Aux_Voltage(V)_1,Temperature (C)_1",
        "{n},{s}," + US_DATE + ",{step_s},{step},1,{in},{v},0,0.1,{c}",
    ),
    "arbin 8 in mA": (
        "Arbin",
        "Data Point,Date Time,Test Time (s),Step Index,Current (mA),Voltage (V),"
        "Aux_dT/dt_1 (C/s),Aux_Temperature_1 (C)",
        "{n},\t" + US_DATE + ",{s},{step},{in_ma},{v},0.01,{c}",
    ),
    "basytec in hours": (
        "Basytec",
        "~Resultfile from Basytec Battery Test System\n~\n"
        "~Time[h],DataSet,t-Step[h],Line,Command,U[V],I[A],T1[°C],State",
        "{h},{n},0,{step},{state},{v},{in},{c},1",
        ("Pause", "Discharge", "Charge"),
    ),
    "basytec with spaces": (
        "Basytec",
        "~Name of Test: a b\n~Time[h] DataSet DateTime Line Command U[V] I[A] T1[°C]",
        "{h} {n} {at:%d.%m.%Y %H:%M:%S} {step} {state}  {v} {in} {c}",
        ("Pause", "Discharge", "Charge"),
    ),
    "biologic ec-lab": (
        "BioLogic",
        "EC-Lab ASCII FILE\nNb header lines : 4\n\nmode\tox/red\tNs\ttime/s\tcontrol/V/mA\tEwe/V\t|I|/A\t<I>/mA\t"
        "Temperature/°C\t",
        "1\t0\t{step}\t{s:E}\t9\t{v:E}\t{size}\t{in_ma:E}\t{c}",
    ),
    "biologic with three electrodes and dates": (
        "BioLogic",
        "Ns\ttime/s\tEwe/V\tEce/V\tEwe-Ece/V\tI/mA\tTemperature/°C",
        "{step}\t" + US_DATE + ".{tenths}00\t4.1\t0.1\t{v}\t{in_ma}\t{c}",
    ),
    "bitrode with units after commas": (
        "Bitrode",
        '"Total Time, S","Loop Counter #1","Step time, S","Current, A","Voltage, V","Temperature A1, °C","Mode"',
        "{s},1,{step_s},{in},{v},{c},{state}",
        ("REST", "DCHG", "CHRG"),
    ),
    "bitrode with a pattern for a unit": (
        "Bitrode",
        "Total Time (h:m:s),Loop Counter #1,Current (A),Voltage (V),Temperature A1 (C)",
        "{hms},1,{in},{v},{c}",
    ),
    "digatron with hashes": (
        "Digatron",
        "Step,Status,Timestamp,Program Duration#ms,Step Duration#ms,Voltage#V,Current#A,Tenv#degC,T1#degC",
        "{step},{state},{at:%Y-%m-%dT%H:%M:%S.%f}+01:00,{ms},0,{v},{in},20,{c}",
        ("PAU", "DCH", "CHA"),
    ),
    "digatron that says seconds and holds milliseconds": (
        "Digatron",
        "Step,Timestamp,Program Duration#s,Voltage#V,Current#A,T1#degC",
        "{step},{at:%Y-%m-%d %H:%M:%S},{ms},{v},{in},{c}",
    ),
    "digatron in german": (
        "Digatron",
        "Zeitstempel;Schritt;Zustand;Schrittdauer;Programmdauer;Spannung;Strom;AhAkku;LogTemp001\n;;;;;[V];[mA];[Ah];[°C]",
        "{at:%d.%m.%Y %H:%M:%S};{step};{state};{step_hms};{hms};{v};{in_ma};0;{c}",
        ("PAU", "ELA", "LAD"),
    ),
    "maccor without a sign": (
        "Maccor",
        "Today's Date:\t14 December 2020\nRec#\tCyc#\tStep\tTestTime\tStepTime\tmAmp-hr\tmAmps\tVolts\tState\tES\t"
        "DPt Time\tAux #1\t Units\tAux #2\t Units\tAux #3\t Units",
        "{n}\t0\t{step}\t  0d {hms}\t  0d {step_hms}\t0\t{size_ma}\t{v}\t{state}\t0\t"
        + US_DATE
        + "\t1.2\t V  \t-2501.7\t C  \t{c}\t C  ",
    ),
    "maccor in minutes": (
        "Maccor",
        "Rec\tCycle P\tStep\tTest (Min)\tStep (Min)\tCurrent [A]\tVoltage [V]\tMD\tTemperature Chamber [°C]\t"
        "Temperature Cell [°C]",
        "{n}\t0\t{step}\t{min}\t0\t{size}\t{v}\t{state}\t20\t{c}",
    ),
    "maccor with neither sign nor state": (
        "Maccor",
        "Rec,Step,Test Time (sec),Current,Voltage,DPT Time,Temp 1",
        "{n},{step},{s},{size},{v},{at:%d-%b-%y %I:%M:%S %p},{c}",
    ),
    "neware 7 with step times": (
        "Neware",
        "Record Index,Status,JumpTo,Cycle,Step,Cur(mA),Voltage(V),Relative Time(h:min:s.ms),Absolute Time,T(°C)",
        "{n},{state},1,1,{step},{in_ma},{v},{step_hms},{at:%Y-%m-%d %H:%M:%S},{c}",
        ("Rest", "CC_DChg", "CC_Chg"),
    ),
    "neware 8 with step times": (
        "Neware",
        "DataPoint,Step Type,Time,Current(μA),Voltage(mV),Date,T1(℃),V1(V)",
        "{n},{state},{step_hms},{in_ua},{mv},{at:%Y/%m/%d %H:%M:%S},{c},0",
        NEWARE,
    ),
    "neware in chinese": (
        "Neware",
        "数据序号,循环号,工步号,工步类型,时间,总时间,电流(mA),电压(V),绝对时间,温度(℃)",
        "{n},1,{step},{state},{step_hms},{hms},{size_ma},{v},{at:%Y-%m-%d %H:%M:%S},{c}",
        CHINESE,
    ),
    "novonix": (
        "Novonix",
        "[Data]\nDate and Time,Step Type,Run Time (h),Current (A),Potential (V),"
        "Circuit Temperature (°C),Temperature (°C)",
        "{at:%m/%d/%Y %I:%M:%S %p},7,{h},{in},{v},31,{c}",
    ),
    "landt, whose current_A is not ours": (
        "Landt",
        "test_time_s,step_name,current_A,voltage_V,temperature_1_C",
        "{s},{state},{in},{v},{c}",
        ("rest", "discharge CC", "charge CC"),
    ),
    "battery data format": (
        "Battery Data Format",
        "Test Time / s,Voltage / V,Current / A,Ambient Temperature / degC,Surface Temperature / degC,Step Count / 1",
        "{s},{v},{in},20,{c},{step}",
    ),
    "pybamm": (None, "Time [s],Current [A],Voltage [V],Cell temperature [K]", "{s},{out},{v},{k}"),
    "a logger in milli-units": (None, "time_ms,current_mA,voltage_mV,temp_F", "{ms},{out_ma},{mv},{f}"),
    "a logger with symbols": (None, "t,I,U,T", "{s},{in},{mv},{k}"),
    "numpy's commented heading": (None, "# time_s current_a voltage_v temperature_c", "{s} {out} {v} {c}"),
    "a logger in french": (None, "Temps (s);Courant (A);Tension (V);Température (°C)", "{s};{in};{v};{c}"),
}


@pytest.mark.parametrize("dialect", DIALECTS)
def test_each_dialect_gives_the_same_log(tmp_path, dialect):
    cycler, *form = DIALECTS[dialect]
    log = read_text(tmp_path, table(*form))
    assert_is_the_test(log)
    assert not cycler or f"Read as {cycler}," in said(log)


@pytest.mark.parametrize(
    ("dialect", "encoding"),
    [("neware in chinese", "gbk"), ("digatron in german", "cp850"), ("a logger in french", "cp1252")],
)
def test_headings_are_found_in_legacy_code_pages(tmp_path, dialect, encoding):
    assert_is_the_test(read_text(tmp_path, table(*DIALECTS[dialect][1:]).encode(encoding)))


def test_cyrillic_headings_are_found_in_their_code_page(tmp_path):
    text = table("Время, мс;Ток, мА;Напряжение, мВ", "{ms};{in_ma};{mv}")
    assert_is_the_test(read_text(tmp_path, text.encode("cp1251")), has_temperature=False)


def test_nested_records_take_their_direction_from_their_steps_row(tmp_path):
    lines = [
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh),Efficiency",
        ",Step ID,Step Name,Step Time(h:min:s.ms),Start Vol(V),End Vol(V)",
        ",,Record ID,Time(H:M:S:ms),Vol(mV),Cur(mA),Temperature(?),Realtime",
        "1,12.5,13.5,99.0",
    ]
    step = 0
    for row in fields():
        if row["step"] != step:
            step = row["step"]
            lines.append(f",{step},{NEWARE[row['side']]},0:02:30.000,3.9,3.8")
        step_time = row["step_hms"].replace(".", ":")
        lines.append(",,{n},{0},{mv},{size_ma},{c},{at:%Y-%m-%d %H:%M:%S}".format(step_time, **row))
    log = read_text(tmp_path, "\n".join(lines))
    assert_is_the_test(log)
    assert "took its direction from 'Step Type'" in said(log)


def test_a_test_plan_above_the_data_is_passed_over(tmp_path):
    plan = "Step,Step Time,Current(A),Voltage(V)\n1,60,0,0\n2,600,1.5,2.5\n\n"
    assert_is_the_test(read_text(tmp_path, plan + table(*DIALECTS["arbin 4"][1:])))

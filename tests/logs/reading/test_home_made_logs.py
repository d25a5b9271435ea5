"""What loggers that are no cycler write: their own clocks, currents and probes."""

from datetime import timedelta

import numpy as np
import pytest
import xlsxwriter

from bms_daemon.logs import read_log
from bms_drivers import InputError
from support.log_files import (
    CURRENT_A,
    FOREIGN,
    ROWS,
    START,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_test,
    csv,
    read_text,
    said,
)

READINGS = {"Current (A)": -CURRENT_A, "Voltage (V)": VOLTAGE_V}


def stamps(style):
    return [(START + timedelta(seconds=10 * row)).strftime(style) for row in ROWS.tolist()]


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d_%H-%M-%S",
        "%Y_%m_%d_%H_%M_%S",
        "%d.%m.%Y %H-%M-%S",
        "%H:%M:%S %d/%m/%Y",
        "%I:%M:%S %p %Y-%m-%d",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S.000",
    ],
)
def test_clocks(tmp_path, style):
    log = read_text(tmp_path, csv({"Timestamp": stamps(style)} | READINGS))
    np.testing.assert_allclose(log.time_s, 10 * ROWS)


def test_a_clock_that_cannot_be_read_is_not_blamed_on_one_row(tmp_path):
    with pytest.raises(InputError, match="No row has one"):
        read_text(tmp_path, csv({"Timestamp": stamps("day %j at %H:%M:%S")} | READINGS))


@pytest.mark.parametrize(("idle", "sign"), [(0, 1), ("", -1)])
def test_charge_and_discharge_in_columns_of_their_own(tmp_path, idle, sign):
    columns = {"Time (s)": TIME_S, "Voltage (V)": VOLTAGE_V}
    columns["Charge Current (mA)"] = [-1000 * each if each <= 0 else idle for each in CURRENT_A]
    columns["Discharge Current (A)"] = [sign * each if each > 0 else idle for each in CURRENT_A]
    assert_is_the_test(read_text(tmp_path, csv(columns)), has_temperature=False)
    del columns["Charge Current (mA)"]
    with pytest.raises(InputError, match="no column for current"):
        read_text(tmp_path, csv(columns))


def test_ec_labs_charge_of_the_half_cycle_gives_the_current(tmp_path):
    charge_mah, half_cycle_mah = [], 0.0
    for current_a in CURRENT_A:
        half_cycle_mah = (half_cycle_mah if half_cycle_mah * current_a <= 0 else 0) - current_a * 12.5 / 3.6
        charge_mah.append(half_cycle_mah)
    log = read_text(tmp_path, csv({"time/s": TIME_S, "Ewe/V": VOLTAGE_V, "Q charge/discharge/mA.h": charge_mah}))
    np.testing.assert_allclose(log.current_a, CURRENT_A, atol=1e-9)


def test_a_charge_with_no_step_in_it_overrules_a_foreign_name_and_questions_our_own(tmp_path):
    columns = {"time_s": 10 * TIME_S, "Current_A": 1.5 + 0 * ROWS, "voltage_v": 3.3 + ROWS / 120}
    assert (read_text(tmp_path, csv(columns)).current_a == -1.5).all()
    own = read_text(tmp_path, csv(columns).replace("Current_A", "current_a"))
    assert (own.current_a == 1.5).all() and "the voltage rises with it" in said(own)


def test_a_loggers_marker_does_not_hide_the_sign(tmp_path):
    current_a, voltage_v = np.tile(CURRENT_A, 3), np.tile(VOLTAGE_V, 3)
    current_a[18] = -3276.7
    columns = {"Time (s)": np.arange(len(current_a)), "Current (A)": -current_a, "Voltage (V)": voltage_v}
    log = read_text(tmp_path, csv(columns))
    np.testing.assert_array_equal(log.current_a, current_a)
    assert "response to its steps" in said(log)


def test_a_hotter_probe_is_named(tmp_path):
    probes = {"Klimakammer Temperatur [°C]": 40 + 0 * ROWS, "Temperatur Zelle [°C]": TEMPERATURE_C}
    log = read_text(tmp_path, csv(FOREIGN | probes | {"T2 (C)": TEMPERATURE_C + ROWS / 10}))
    assert_is_the_test(log)
    assert "'T2 (C)' reaches 36.4 degC" in said(log)


@pytest.mark.parametrize(
    ("ours", "theirs", "keys"),
    [("Record Index", "Record ID", ROWS + 1), ("Absolute Time", "Realtime", stamps("%Y-%m-%d %H:%M:%S"))],
)
def test_a_sheet_of_temperatures_may_have_its_own_word_for_the_same_column(tmp_path, ours, theirs, keys):
    sheets = {"Detail": {ours: keys} | FOREIGN, "Temp": {theirs: keys, "Auxiliary channel TU1 T(°C)": TEMPERATURE_C}}
    if ours == "Absolute Time":
        sheets["Detail"]["Test Time (s)"] = 10 * ROWS
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        for name, columns in sheets.items():
            sheet = book.add_worksheet(name)
            for at, (heading, values) in enumerate(columns.items()):
                sheet.write_column(0, at, [heading, *values])
    np.testing.assert_allclose(read_log(tmp_path / "log.xlsx").temperature_c, TEMPERATURE_C)


def test_a_lead_that_is_off_for_most_of_the_log_is_a_dropout(tmp_path):
    voltage_v = np.where(ROWS < 30, VOLTAGE_V, 0.002 + 0.0005 * np.sin(ROWS))
    log = read_text(tmp_path, csv({"time_s": TIME_S, "current_a": CURRENT_A, "voltage_v": voltage_v}))
    np.testing.assert_array_equal(np.isnan(log.voltage_v), ROWS >= 30)


@pytest.mark.parametrize("apart_s", [0, 1])
def test_matched_cells_that_take_turns_under_an_unknown_label_are_not_merged(tmp_path, apart_s):
    second = np.tile([0, 1], len(ROWS))
    columns = {"Slot": 5 + second, "Time (s)": TIME_S.repeat(2) + apart_s * second}
    columns |= {"Current (A)": -CURRENT_A.repeat(2), "Voltage (V)": VOLTAGE_V.repeat(2) - 0.008 * second}
    with pytest.raises(InputError, match="'Slot' tells apart 2 cells"):
        read_text(tmp_path, csv(columns))
    assert_is_the_test(read_text(tmp_path, csv(columns), id="5"), has_temperature=False)
    assert_is_the_test(read_text(tmp_path, csv({"Heartbeat": ROWS % 2} | FOREIGN)), has_temperature=False)


def test_a_probe_that_falls_to_the_zero_of_celsius_in_fahrenheit_is_dead(tmp_path):
    log = read_text(tmp_path, csv(FOREIGN | {"Temp (F)": np.where(ROWS < 50, 1.8 * TEMPERATURE_C + 32, 32)}))
    np.testing.assert_array_equal(np.isnan(log.temperature_c), ROWS >= 50)


def test_a_file_with_tabs_is_not_told_to_use_tabs(tmp_path):
    columns = {"time/s": TIME_S, "Cathode Voltage (V)": VOLTAGE_V, "Anode Voltage (V)": 0 * ROWS, "I/mA": CURRENT_A}
    with pytest.raises(InputError, match="could each be the voltage"):
        read_text(tmp_path, csv(columns).replace(",", "\t"))


@pytest.mark.parametrize(
    ("above", "columns"),
    [
        ("Time,Current,Voltage\nCh1,Ch1,Ch1\n[s],[mA],[V]", {}),
        ("0,1,2", {"time": 1, "current": 2, "voltage": 3}),
        ("Time,101,102", {"current": 101, "voltage": 102}),
    ],
)
def test_headings_that_are_numbers_or_stand_apart_from_their_units(tmp_path, above, columns):
    (path := tmp_path / "a.csv").write_text("\n".join([above, *(f"{t},150,3.{99 - t}" for t in range(1, 40))]))
    log = read_log(path, columns=columns, units={"current": "mA"} if columns else {}, current_sign="discharge-positive")
    assert (log.time_s.tolist(), set(log.current_a)) == (list(range(1, 40)), {0.15})

"""Clocks, cells, dropouts and cut numbers that no heading gives away, and the sound logs that look like them."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from bms_daemon.logs import read_log
from bms_drivers import InputError
from support.log_files import (
    CURRENT_A,
    FOREIGN,
    OURS,
    ROWS,
    START,
    STEP,
    TEMPERATURE_C,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_test,
    csv,
    read_text,
    said,
)

PAUSED_S = TIME_S + 20_000 * (ROWS >= 18)
ISO = "%Y-%m-%d %H:%M:%S"


def stamps(clock_s, style=ISO):
    return [(START + timedelta(seconds=int(s))).strftime(style) for s in clock_s]


def put(values, first, *others):
    return [*values[:first], *others, *values[first + len(others) :]]


@pytest.mark.parametrize(
    "clocks",
    [
        {"Time": stamps(PAUSED_S)},
        {"Heure": stamps(PAUSED_S, "%H:%M:%S")},
        {"Began": stamps(0 * ROWS), "Saved": stamps(PAUSED_S, "%Y%m%d_%H%M%S")},
        {"Host": stamps(PAUSED_S, "%a %b %d %H:%M:%S %Y")},
        {"ntp": 1.7e9 + PAUSED_S},
        {"Date": stamps(PAUSED_S, "%d/%m/%Y"), "Time": stamps(PAUSED_S, "%H:%M:%S")},
        {"Date Time": put(put(stamps(PAUSED_S), 0, ""), 50, "########")},
    ],
    ids="+".join,
)
def test_any_clock_shows_a_pause(tmp_path, clocks):
    log = read_text(tmp_path, csv(clocks | FOREIGN))
    np.testing.assert_allclose(log.time_s, PAUSED_S, atol=13)
    assert log.gap_rows == (18,)


def test_a_date_beside_the_time_of_day_shows_a_pause_of_days(tmp_path):
    time_s = TIME_S + 200_000 * (ROWS >= 18)
    clocks = {"Datum": stamps(time_s, "%d.%m.%Y"), "Uhrzeit": stamps(time_s, "%H:%M:%S")}
    for columns in (FOREIGN, {"Strom (A)": CURRENT_A, "Spannung (V)": VOLTAGE_V}):
        np.testing.assert_allclose(read_text(tmp_path, csv(clocks | columns)).time_s, time_s, atol=1)


def test_the_time_in_long_steps_is_no_clock(tmp_path):
    in_step = [f"{seconds // 3600}:{seconds // 60 % 60:02}:00" for seconds in 4500 * (ROWS % 12 + 1)]
    log = read_text(tmp_path, csv(FOREIGN | {"Test Time (s)": 4500 * ROWS, "Phase time": in_step}))
    assert (log.time_s.tolist(), log.gap_rows) == ((4500 * ROWS).tolist(), ())


def test_parquet_is_judged_by_its_content_too(tmp_path):
    frame = pl.DataFrame(FOREIGN | {"Host": stamps(PAUSED_S)}).with_columns(pl.col("Host").str.to_datetime())
    frame.write_parquet(tmp_path / "log.parquet")
    assert read_log(tmp_path / "log.parquet").gap_rows == (18,)


@pytest.mark.parametrize(
    ("columns", "note"),
    [
        (FOREIGN | {"Due": stamps(3 * PAUSED_S)}, "Passed over 'Due'"),
        (OURS | {"timestamp": stamps(PAUSED_S)}, "'timestamp' was passed over"),
        (OURS | {"Host": stamps(PAUSED_S)}, "Passed over 'Host'"),
        (FOREIGN | {"Date Time": stamps(TIME_S - 1.7e9 * (ROWS < 3))}, "clock being set"),
    ],
)
def test_a_clock_that_is_not_followed_is_named(tmp_path, columns, note):
    log = read_text(tmp_path, csv(columns))
    assert log.time_s.tolist() == TIME_S.tolist()
    assert note in said(log)


@pytest.mark.parametrize("labels", [("NMC-A", "NMC-B"), ("5", "6")])
@pytest.mark.parametrize("later_s", [0, 1200, 9000])
def test_a_label_under_any_heading_tells_cells_apart(tmp_path, labels, later_s):
    columns = {name: np.tile(values, 2) for name, values in FOREIGN.items()} | {"Specimen": np.repeat(labels, 96)}
    columns["Voltage (V)"][:96] -= 0.2
    columns["Test Time (s)"][96:] += later_s
    with pytest.raises(InputError, match=r"'Specimen' tells apart 2.* id="):
        read_text(tmp_path, csv(columns))
    assert_is_the_test(read_text(tmp_path, csv(columns), id=labels[1]), has_temperature=False)


def test_a_label_of_steps_is_not_one_of_cells(tmp_path):
    assert_is_the_test(read_text(tmp_path, csv(FOREIGN | {"Phase": [f"P{n}" for n in STEP]})), has_temperature=False)


@pytest.mark.parametrize("cells", [2, 3, 5])
def test_a_scanner_shows_in_the_voltage(tmp_path, cells):
    columns = {name: np.repeat(values, cells) for name, values in OURS.items()}
    turn = np.tile(np.arange(cells), len(ROWS))
    columns |= {"time_s": columns["time_s"] + turn, "voltage_v": columns["voltage_v"] - 0.1 * turn}
    with pytest.raises(InputError, match=f"as if {cells} cells took turns"):
        read_text(tmp_path, csv(columns))


@pytest.mark.parametrize("seed", range(6))
def test_short_pulses_and_a_flickering_digit_are_one_cells(tmp_path, seed):
    current_a = 2.0 * (ROWS // (seed + 1) % 2) * (seed < 3)
    voltage_v = 3.7 - 0.1 * current_a + 0.01 * np.random.default_rng(seed).integers(0, 2, len(ROWS)) * (seed >= 3)
    log = read_text(tmp_path, csv(OURS | {"current_a": current_a, "voltage_v": voltage_v}))
    assert log.voltage_v.tolist() == voltage_v.tolist()


def test_a_second_cells_columns_need_a_choice(tmp_path):
    text = csv(FOREIGN | {"Current (A).1": -CURRENT_A, "Voltage (V).1": VOLTAGE_V - 0.2})
    with pytest.raises(InputError, match=r'columns={"current": 4, "voltage": 5}'):
        read_text(tmp_path, text)
    assert_is_the_test(read_text(tmp_path, text, columns={"current": "2", "voltage": "3"}), has_temperature=False)


@pytest.mark.parametrize("false_v", [[65.535], [6.5535], [0.31, 0.12, 0.05, 0.02], [1.7, 0, 0, 2.1], ["OVER"], [2.5]])
@pytest.mark.parametrize("first", [3, 16, 64])
def test_a_leap_that_the_current_does_not_explain_is_blank(tmp_path, first, false_v):
    log = read_text(tmp_path, csv(OURS | {"voltage_v": put(VOLTAGE_V, first, *false_v)}))
    np.testing.assert_array_equal(log.voltage_v, put(VOLTAGE_V, first, *[np.nan] * len(false_v)))
    assert f"row {first + 2}" in said(log)


@pytest.mark.parametrize(
    "voltage_v",
    [np.where(STEP == 1, 1.5, VOLTAGE_V), put(VOLTAGE_V, 23, 2.0), put(VOLTAGE_V, 23, 0.8), put(VOLTAGE_V, 95, 2.0)],
    ids=["cold pulse", "cut-off", "over-discharge", "last row"],
)
def test_a_sag_under_load_is_kept(tmp_path, voltage_v):
    assert read_text(tmp_path, csv(OURS | {"voltage_v": voltage_v})).voltage_v.tolist() == list(voltage_v)


@pytest.mark.parametrize(("stuck_c", "is_lost"), [(-40, ROWS > 30), (85, ROWS == 9), (150, ROWS < 9)])
def test_a_probe_that_leaps_to_the_end_of_its_range_is_blank_there(tmp_path, stuck_c, is_lost):
    log = read_text(tmp_path, csv(OURS | {"temperature_c": np.where(is_lost, stuck_c, TEMPERATURE_C)}))
    np.testing.assert_array_equal(log.temperature_c, np.where(is_lost, np.nan, TEMPERATURE_C))


def test_a_cell_that_cools_to_minus_forty_is_believed(tmp_path):
    temperature_c = np.maximum(25 - 1.5 * ROWS, -40)
    log = read_text(tmp_path, csv(OURS | {"temperature_c": temperature_c}))
    assert log.temperature_c.tolist() == temperature_c.tolist()


@pytest.mark.parametrize("heading", ["TC1", "Probe 2", "PT100", "DUT Temp"])
def test_a_bare_sensor_goes_before_the_chamber(tmp_path, heading):
    log = read_text(tmp_path, csv(FOREIGN | {"Chamber Temp (C)": TEMPERATURE_C - 3, heading: TEMPERATURE_C}))
    assert_is_the_test(log)
    assert "taken as degC" in said(log)


@pytest.mark.parametrize("style", ["{:.4f}", "{:.6E}"])
def test_a_last_number_cut_anywhere_is_left_out(tmp_path, style):
    text = csv(OURS | {"voltage_v": [style.format(v) for v in VOLTAGE_V]})
    whole = style.format(3.7123)
    for length in range(1, len(whole)):
        assert_is_the_test(read_text(tmp_path, f"{text}1200,0,{whole[:length]}"), has_temperature=False)
    assert read_text(tmp_path, f"{text}1200,0,{whole}").voltage_v[-1] == 3.7123


@pytest.mark.parametrize("end", ["1200,3.7,-15", "1200,3.7\nAborted by user\n"])
def test_a_cut_whole_number_and_a_cut_row_above_a_footer(tmp_path, end):
    columns = {"Time (s)": TIME_S, "Voltage (V)": VOLTAGE_V, "Current (mA)": (-1000 * CURRENT_A).astype(int)}
    log = read_text(tmp_path, csv(columns) + end)
    assert_is_the_test(log, has_temperature=False)
    assert "row 98, the last, which is cut short" in said(log)


OUT_AH, IN_AH = (np.cumsum(np.maximum(side * CURRENT_A, 0)) / 288 for side in (1, -1))


@pytest.mark.parametrize("names", [("Ah_in", "Ah_out"), ("Charge_Energy_Wh", "Discharge_Energy_Wh")])
def test_other_counters_settle_the_sign(tmp_path, names):
    columns = {
        "Time_s": TIME_S,
        "Current_A": -CURRENT_A,
        "Voltage_V": 0 * ROWS + 3.3,
        names[0]: IN_AH,
        names[1]: OUT_AH,
    }
    assert read_text(tmp_path, csv(columns)).current_a.tolist() == CURRENT_A.tolist()


@pytest.mark.parametrize("scale", [1, 1000])
def test_counters_settle_the_unit(tmp_path, scale):
    columns = {"Time (s)": TIME_S, "Current": scale * CURRENT_A, "Voltage (V)": VOLTAGE_V}
    log = read_text(tmp_path, csv(columns | {"Charge (mAh)": 1000 * IN_AH, "Discharge (mAh)": 1000 * OUT_AH}))
    assert_is_the_test(log, has_temperature=False)


def test_counters_that_start_again_give_the_current(tmp_path):
    out_ah = OUT_AH - OUT_AH[40] * (ROWS > 40)
    columns = {"time/s": TIME_S, "Ewe/V": VOLTAGE_V, "Q discharge/mA.h": 1000 * out_ah, "Q charge/mA.h": 1000 * IN_AH}
    assert_is_the_test(read_text(tmp_path, csv(columns)), has_temperature=False)


@pytest.mark.parametrize("names", [("WE(1).Current (A)", "WE(1).Potential (V)"), ("Meas Current (A)", "V_meas (V)")])
def test_what_was_measured_goes_before_what_was_set(tmp_path, names):
    columns = {"Time (s)": TIME_S, "Set Current (A)": 0 * ROWS + 2, names[0]: -CURRENT_A, names[1]: VOLTAGE_V}
    assert_is_the_test(read_text(tmp_path, csv(columns)), has_temperature=False)

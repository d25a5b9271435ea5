"""Logs that read without an error if taken at their word, and then give wrong numbers."""

from datetime import timedelta

import numpy as np
import pytest

from bms_daemon.logs import read_current_profile
from bms_drivers import InputError
from support.log_files import (
    CURRENT_A,
    FOREIGN,
    OURS,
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


def dated(clock_s):
    return csv(FOREIGN | {"Date Time": [START + timedelta(seconds=int(s)) for s in clock_s]})


@pytest.mark.parametrize("written_a", [CURRENT_A, -CURRENT_A, abs(CURRENT_A)])
def test_counters_settle_the_sign_of_a_heading_like_ours(tmp_path, written_a):
    columns = {"Time_s": TIME_S, "Current_A": written_a, "Voltage_V": np.full(len(ROWS), 3.3)}
    columns["Charge_Capacity_Ah"] = np.cumsum(np.maximum(-CURRENT_A, 0)) / 288
    columns["Discharge_Capacity_Ah"] = np.cumsum(np.maximum(CURRENT_A, 0)) / 288
    log = read_text(tmp_path, csv(columns))
    assert log.current_a.tolist() == CURRENT_A.tolist()
    assert "Discharge_Capacity_Ah" in said(log)


def test_clear_steps_overrule_a_heading_that_is_only_like_ours(tmp_path):
    log = read_text(tmp_path, csv({"Time_s": TIME_S, "Current_A": -CURRENT_A, "Voltage_V": VOLTAGE_V}))
    assert_is_the_test(log, has_temperature=False)


def test_a_pause_on_the_wall_clock_is_added_as_a_gap(tmp_path):
    time_s = TIME_S + 20_000 * (ROWS >= 18)
    log = read_text(tmp_path, dated(time_s))
    np.testing.assert_allclose(log.time_s, time_s, atol=1)
    assert log.gap_rows == (18,)
    assert "row 20" in said(log)
    assert read_current_profile(tmp_path / "log.csv")[0].tolist() == TIME_S.tolist()
    assert read_text(tmp_path, dated(time_s), columns={"clock": "none"}).time_s.tolist() == TIME_S.tolist()


@pytest.mark.parametrize(
    "clock_s",
    [TIME_S + 9000 * (ROWS == 18), TIME_S // 300 * 300, TIME_S - 500 * (ROWS > 50), TIME_S + 7200 + 3600 * (ROWS > 50)],
    ids=["stray stamp", "coarse", "set back", "summer time"],
)
def test_a_clock_that_only_errs_adds_no_pause(tmp_path, clock_s):
    log = read_text(tmp_path, dated(clock_s))
    assert (log.time_s.tolist(), log.gap_rows) == (TIME_S.tolist(), ())


@pytest.mark.parametrize(
    "heading",
    ["Cell surface temperature (°C)", "Temp_Cell_Top", "Can Temp 1 [C]", "MTV T5(?)", "Temperature (Cell)", "Cell_T"],
)
def test_the_cells_probe_goes_before_the_chambers_and_a_dead_one(tmp_path, heading):
    others = {"Ambient temperature (°C)": TEMPERATURE_C - 3, "Cell Temp": 0 * ROWS - 67, "Heater Temp": ROWS}
    log = read_text(tmp_path, csv(FOREIGN | others | {heading: TEMPERATURE_C}))
    assert_is_the_test(log)
    assert all(other in said(log) for other in others)


def test_unused_readings_are_named(tmp_path):
    unused = {"CH101": TEMPERATURE_C, "Heater (°C)": TEMPERATURE_C, "Probe 1": VOLTAGE_V}
    log = read_text(tmp_path, csv(OURS | unused | {"Unwired": 0 * ROWS, "Power (W)": CURRENT_A * VOLTAGE_V}))
    assert log.temperature_c is None
    assert "Passed over 'Heater (°C)', 'CH101', 'Probe 1'. " in said(log)


@pytest.mark.parametrize("is_lost", [ROWS > 30, ROWS < 5, ROWS == 40])
def test_a_probe_that_falls_to_zeros_is_blank_there(tmp_path, is_lost):
    log = read_text(tmp_path, csv(OURS | {"temperature_c": np.where(is_lost, 0, TEMPERATURE_C)}))
    np.testing.assert_array_equal(log.temperature_c, np.where(is_lost, np.nan, TEMPERATURE_C))


@pytest.mark.parametrize("temperature_c", [np.round(4 - ROWS / 12), np.where(ROWS > 40, 0, 25)])
def test_a_true_zero_degrees_is_kept(tmp_path, temperature_c):
    log = read_text(tmp_path, csv(OURS | {"temperature_c": temperature_c}))
    assert log.temperature_c.tolist() == temperature_c.tolist()


@pytest.mark.parametrize("seed", range(12))
def test_any_dropouts_of_voltage_are_blank(tmp_path, seed):
    random = np.random.default_rng(seed)
    is_lost = np.repeat(random.random(len(ROWS)) < random.uniform(0.05, 0.7), random.integers(1, 9))[: len(ROWS)]
    is_lost[[seed, 50]] = True, False
    lost_v = 0.0 if seed % 2 or is_lost.mean() > 0.4 else random.normal(0, 0.002, len(ROWS))
    log = read_text(tmp_path, csv(OURS | {"voltage_v": np.where(is_lost, lost_v, VOLTAGE_V)}))
    np.testing.assert_array_equal(log.voltage_v, np.where(is_lost, np.nan, VOLTAGE_V))
    assert f"row {is_lost.argmax() + 2}" in said(log)


@pytest.mark.parametrize("voltage_v", [(70 - ROWS) / 20, abs(ROWS - 48) / 200, 0.04 * CURRENT_A])
def test_a_true_zero_volts_is_kept(tmp_path, voltage_v):
    assert read_text(tmp_path, csv(OURS | {"voltage_v": voltage_v})).voltage_v.tolist() == voltage_v.tolist()


def two_cells(label, is_interleaved):
    order = np.argsort(np.tile(ROWS, 2), kind="stable") if is_interleaved else slice(None)
    columns = {name: np.tile(values, 2) for name, values in FOREIGN.items()} | {label: np.repeat(["A", "B"], len(ROWS))}
    columns["Voltage (V)"][: len(ROWS)] -= 0.2
    return csv({name: values[order] for name, values in columns.items()})


@pytest.mark.parametrize("is_interleaved", [True, False])
@pytest.mark.parametrize("label", ["Test_ID", "Channel", "Cell ID"])
def test_two_cells_in_one_table_need_a_choice(tmp_path, label, is_interleaved):
    text = two_cells(label, is_interleaved)
    with pytest.raises(InputError, match=f"'{label}'.*'A', 'B'.* id="):
        read_text(tmp_path, text)
    with pytest.raises(InputError, match="one of 'A', 'B'"):
        read_text(tmp_path, text, id="C")
    assert_is_the_test(read_text(tmp_path, text, id="B"), has_temperature=False)


def test_two_cells_under_an_unknown_label_show_in_the_voltage(tmp_path):
    with pytest.raises(InputError, match=r"'Slot' tells apart 2 cells.*id=.NAME."):
        read_text(tmp_path, two_cells("Slot", True))
    log = read_text(tmp_path, two_cells("Slot", True), columns={"id": "Slot"}, id="B")
    assert_is_the_test(log, has_temperature=False)


def test_tests_in_sequence_are_one_cells(tmp_path):
    log = read_text(tmp_path, csv(FOREIGN | {"Test": np.where(ROWS // 30 % 2, "pulses", "rest")}))
    assert_is_the_test(log, has_temperature=False)


def test_the_counter_electrode_is_subtracted(tmp_path):
    text = csv({"time/s": TIME_S, "Ewe/V": VOLTAGE_V + ROWS / 500, "Ece/V": ROWS / 500, "I/mA": -1000 * CURRENT_A})
    assert_is_the_test(read_text(tmp_path, text), has_temperature=False)
    alone = read_text(tmp_path, text, columns={"counter_electrode": "none"})
    assert alone.voltage_v.tolist() == (VOLTAGE_V + ROWS / 500).tolist()

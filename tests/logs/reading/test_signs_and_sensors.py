"""The current's sign, and readings that are not what their column says."""

import numpy as np
import pytest

from bms_drivers import InputError
from support.log_files import CURRENT_A, VOLTAGE_V, assert_is_the_test, plain, read_text, said, table, with_row

FOREIGN = "Time (s),Current (A),Voltage (V)"
MACCOR = "Rec,Test Time (s),Current (A),Voltage (V)"


def steady(headings, current_a, slope_v):
    numbered = headings.startswith("Rec")
    return "\n".join([headings, *(f"{n}," * numbered + f"{n},{current_a},{3.7 + n * slope_v}" for n in range(20))])


def test_our_own_names_are_never_flipped(tmp_path):
    log = read_text(tmp_path, table("time_s,current_a,voltage_v,state", "{s},{in},{v},{state}"))
    assert log.current_a.tolist() == (-CURRENT_A).tolist()
    assert 'current_sign="charge-positive"' in said(log)


def test_the_option_overrules_everything(tmp_path):
    log = read_text(tmp_path, plain(), current_sign="charge-positive")
    assert log.current_a.tolist() == (-CURRENT_A).tolist()


@pytest.mark.parametrize(("field", "word"), [("{in}", "charge"), ("{out}", "discharge")])
def test_steps_of_current_settle_the_sign(tmp_path, field, word):
    log = read_text(tmp_path, table(FOREIGN, "{s}," + field + ",{v}"))
    assert_is_the_test(log, has_temperature=False)
    assert f"positive on {word}, going by the voltage's response" in said(log)


def test_a_voltage_that_lags_by_a_row_still_settles_the_sign(tmp_path):
    rows = [f"{n},{-CURRENT_A[n]},{VOLTAGE_V[max(n - 1, 0)]}" for n in range(len(CURRENT_A))]
    assert read_text(tmp_path, "\n".join([FOREIGN, *rows])).current_a.tolist() == CURRENT_A.tolist()


@pytest.mark.parametrize("headings", [FOREIGN, MACCOR])
@pytest.mark.parametrize(("slope_v", "expected_a"), [(-0.001, 2), (0.001, -2)])
def test_drift_settles_the_sign_of_a_steady_current(tmp_path, headings, slope_v, expected_a):
    assert set(read_text(tmp_path, steady(headings, 2, slope_v)).current_a) == {expected_a}


def test_without_evidence_the_cyclers_custom_decides_or_the_user_must(tmp_path):
    assert set(read_text(tmp_path, steady(MACCOR, 2, 0)).current_a) == {-2}
    with pytest.raises(InputError, match="current_sign="):
        read_text(tmp_path, steady(FOREIGN, 2, 0))


def test_clear_steps_overrule_the_cyclers_custom(tmp_path):
    log = read_text(tmp_path, table(MACCOR, "{n},{s},{out},{v}"))
    assert_is_the_test(log, has_temperature=False)
    assert "although Maccor" in said(log)


def test_regeneration_inside_a_discharge_step_keeps_its_sign(tmp_path):
    text = table(f"{MACCOR},State", "{n},{s},{in},{v},{state}", states=("R", "D", "D"))
    assert_is_the_test(read_text(tmp_path, text), has_temperature=False)


def test_a_row_without_a_direction_keeps_the_one_before(tmp_path):
    text = table(f"{MACCOR},State", "{n},{s},{size},{v},{state}")
    log = read_text(tmp_path, with_row(text, 49, text.split("\n")[48].replace(",C", ",O")))
    assert_is_the_test(log, has_temperature=False)
    assert "none in row 49" in said(log)


def test_a_drive_cycle_without_sign_or_state_is_refused(tmp_path):
    current_a = np.random.default_rng(1).normal(1, 2, 300)
    rows = [f"{n},{n},{abs(i):.3f},{3.8 - 0.03 * i:.4f}" for n, i in enumerate(current_a)]
    with pytest.raises(InputError, match="has no sign, yet the voltage shows both"):
        read_text(tmp_path, "\n".join([MACCOR, *rows]))


def test_a_large_current_without_a_unit_needs_one(tmp_path):
    with pytest.raises(InputError, match=r'units={"current": "mA"}'):
        read_text(tmp_path, table("Time,Current,Voltage", "{s},{in_ma},{v}"))


def test_millivolts_under_a_heading_of_volts_are_refused(tmp_path):
    with pytest.raises(InputError, match=r'units={"voltage": "mV"}'):
        read_text(tmp_path, table("time_s,current_a,voltage_v", "{s},{out},{mv}"))


@pytest.mark.parametrize("reading", ["-2500", "-127", "3276.7", "OPEN"])
def test_an_unplugged_probe_is_no_temperature(tmp_path, reading):
    log = read_text(tmp_path, table("time_s,current_a,voltage_v,temperature_c", "{s},{out},{v}," + reading))
    assert log.temperature_c is None
    assert "unplugged probe" in said(log)


def test_a_probe_that_drops_out_leaves_a_blank(tmp_path):
    log = read_text(tmp_path, with_row(plain(), 20, "225.0,1.5,3.8,-2500"))
    assert np.flatnonzero(np.isnan(log.temperature_c)).tolist() == [18]
    assert "such as '-2500', in row 20" in said(log)


def test_zeros_are_a_missing_probe_from_a_cycler_and_a_cold_chamber_otherwise(tmp_path):
    assert read_text(tmp_path, table(f"{MACCOR},Temp 1", "{n},{s},{in},{v},0")).temperature_c is None
    assert not read_text(tmp_path, table(f"{FOREIGN},Temp", "{s},{in},{v},0")).temperature_c.any()


def test_an_overflowing_voltmeter_leaves_a_blank(tmp_path):
    log = read_text(tmp_path, with_row(plain(), 20, "225.0,1.5,9.9e37,25"))
    assert np.flatnonzero(np.isnan(log.voltage_v)).tolist() == [18]


def test_a_reference_in_percent_becomes_a_share(tmp_path):
    log = read_text(tmp_path, table("time_s,current_a,voltage_v,soc_ref,soc", "{s},{out},{v},75,0.1"))
    assert set(log.soc_ref) == {0.75}


def test_cells_are_put_in_order_and_can_stand_in_for_their_sum(tmp_path):
    headings = "time_s,current_a," + ",".join(f"cell{n}_v" for n in range(11, 0, -1))
    log = read_text(tmp_path, f"{headings}\n0,0," + ",".join(str(3 + n / 16) for n in range(11, 0, -1)))
    assert log.cell_voltage_v.tolist() == [[3 + n / 16 for n in range(1, 12)]]
    assert log.voltage_v.tolist() == [37.125]


def test_a_missing_cell_is_refused(tmp_path):
    with pytest.raises(InputError, match="not numbered in one run"):
        read_text(tmp_path, "time_s,current_a,voltage_v,cell1_v,cell3_v\n0,0,11.1,3.7,3.7\n")


def test_auxiliary_voltages_are_cells_only_if_they_add_up(tmp_path):
    headings = "Time (s),Current (A),Voltage (V),V1(V),V2(V),V3(V)"
    assert read_text(tmp_path, f"{headings}\n0,0,7.4,3.6,3.8,0\n").cell_voltage_v.tolist() == [[3.6, 3.8]]
    assert read_text(tmp_path, f"{headings}\n0,0,3.7,3.7,3.8,0\n").cell_voltage_v is None


def test_counters_that_the_voltage_contradicts_are_doubted(tmp_path):
    currents_a = np.tile(np.repeat([0.0, 2, 0, -2], 5), 3)
    out_ah, in_ah = (np.cumsum(np.maximum(way * currents_a, 0)) / 3600 for way in (1, -1))
    rows = [f"{n},{a},{3.7 - 0.05 * a},{out_ah[n]},{in_ah[n]}" for n, a in enumerate(currents_a)]
    for counters, is_doubted in (("Ah_out,Ah_in", False), ("Ah_in,Ah_out", True)):
        log = read_text(tmp_path, "\n".join([f"{FOREIGN},{counters}", *rows]))
        assert ("wrong way round" in said(log)) == is_doubted


@pytest.mark.parametrize(
    ("headings", "expected_c"),
    [("Oven (°C),Can (°C)", 31), ("Oven (°C),Can (V)", 25), ("Cell [degC],Room [degC]", 25), ("Oven,Can", None)],
)
def test_a_place_with_a_unit_of_temperature_is_a_probe(tmp_path, headings, expected_c):
    log = read_text(tmp_path, table(f"{FOREIGN},{headings}", "{s},{out},{v},25,31"))
    assert (log.temperature_c if expected_c is None else log.temperature_c[0]) == expected_c


def test_two_cells_under_unknown_headings_are_named_as_the_choice(tmp_path):
    headings = "Time (s),Cell A Current (A),Cell A Voltage (V),Cell B Current (A),Cell B Voltage (V)"
    with pytest.raises(InputError, match=r"Cell B Current \(A\)' could each be the current.*columns={.*.voltage.: "):
        read_text(tmp_path, table(headings, "{s},{out},{v},{in},{v}"))

"""Potentiostats' files, and files that a spreadsheet, a locale or a crash has changed."""

import json

import numpy as np
import pytest

from bms_daemon.logs import ReadOptions, read_log
from bms_drivers import InputError
from support.log_files import CURRENT_A, TIME_S, VOLTAGE_V, assert_is_the_test, plain, read_text, said, table

GAMRY = "EXPLAIN\nTAG\tPWR800\nTIME\tLABEL\t9:00:00\tTime\n"
CURVE = "CURVE\tTABLE\t96\n\tPt\tT\tVf\tIm\tTemp\n\t#\ts\tV vs. Ref.\tA\tdeg C"
OPEN_CIRCUIT = table("OCVCURVE\tTABLE\t96\n\tPt\tT\tVf\tVm\n\t#\ts\tV vs. Ref.\tV", "\t{n}\t{s}\t3.9\t3.9")


@pytest.mark.parametrize("before", ["", OPEN_CIRCUIT], ids=["alone", "after a wait"])
def test_gamry_curves_are_joined(tmp_path, before):
    curves = table(CURVE, "\t{n}\t{s}\t{v}\t{in}\t{c}").replace("\n\t40\t", f"\n{CURVE}\n\t40\t")
    log = read_text(tmp_path, f"{GAMRY}{before}{curves}EXPERIMENTABORTED\tTOGGLE\tT\tAborted\n")
    assert_is_the_test(log)
    assert ("96 rows, from row 7, above the headings, though like samples" in said(log)) == bool(before)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (GAMRY + OPEN_CIRCUIT, {}),
        (table("mode\ttime/s\tEwe/V", "3\t{s}\t3,9"), {}),
        (table("time_s,voltage_v", "{s},3.9"), {"current": "none"}),
    ],
    ids=["Gamry", "EC-Lab", "plain"],
)
def test_a_rest_needs_no_current(tmp_path, text, columns):
    log = read_text(tmp_path, text, columns=columns)
    assert (log.time_s.tolist(), set(log.current_a), set(log.voltage_v)) == (TIME_S.tolist(), {0}, {3.9})
    assert "as a rest" in said(log)


def test_a_driven_cell_does_need_one(tmp_path):
    with pytest.raises(InputError, match=r"not that of a rest.*row 14"):
        read_text(tmp_path, table("mode\ttime/s\tEwe/V", "{state}\t{s}\t{v}", states=(3, 1, 1)))


@pytest.mark.parametrize("heading", ["dq/mA.h", "(Q-Qo)/mA.h"])
@pytest.mark.parametrize("seed", range(3))
def test_charge_gives_the_current_at_any_intervals(tmp_path, heading, seed):
    intervals_s = np.random.default_rng(seed).choice([0, 0.5, 7, 60], len(TIME_S))
    charges_mah = -CURRENT_A * intervals_s / 3.6
    columns = intervals_s.cumsum(), VOLTAGE_V, charges_mah if heading[0] == "d" else charges_mah.cumsum()
    rows = ["\t".join(map(str, row)) for row in zip(*columns, strict=True)]
    log = read_text(tmp_path, "\n".join([f"time/s\tEwe/V\t{heading}", *rows]))
    np.testing.assert_allclose(log.current_a[intervals_s > 0], CURRENT_A[intervals_s > 0], atol=1e-9)


@pytest.mark.parametrize(
    ("headings", "row"),
    [
        ("time /s I /mA E /V", "{s} {in_ma} {v}"),
        ("time /s\tI /mA\tE /V", "{s}\t{in_ma}\t{v}"),
        ("Time [s],Current function [A],Voltage [V]", "{s},{out},{v}"),
    ],
)
def test_ivium_and_pybop(tmp_path, headings, row):
    assert_is_the_test(read_text(tmp_path, table(headings, row)), has_temperature=False)


@pytest.mark.parametrize("padding", ["", ";;"])
@pytest.mark.parametrize("row", ["{s},{out},{v},{c}", '{s},""{out}"",{v},""{c}""'])
def test_lines_wholly_in_quotes(tmp_path, row, padding):
    text = table(f'[Data]\n"time_s,current_a,voltage_v,temperature_c"{padding}', f'"{row}"{padding}')
    assert_is_the_test(read_text(tmp_path, text + '"1200,0.'))


def test_headings_alone_may_be_in_quotes(tmp_path):
    assert_is_the_test(read_text(tmp_path, table('"time_s,current_a,voltage_v,temperature_c"', "{s},{out},{v},{c}")))


@pytest.mark.parametrize("separator", [",", "\t", " "])
@pytest.mark.parametrize("end", ["1200\n", "1200,0.\r\n", "1200,0.0,3.\n\n\n"])
def test_a_cut_last_row_is_left_out_whatever_follows(tmp_path, separator, end):
    log = read_text(tmp_path, (plain() + end).replace(",", separator))
    assert_is_the_test(log)
    assert "Left out row 98" in said(log)


@pytest.mark.parametrize("heading", ["Time", "Date Time"])
@pytest.mark.parametrize("day", ["", "%d.%m.%Y ", "%m.%d.%Y ", "%Y.%m.%d-", "%m/%d/%Y ", "%d.%m.%y "])
def test_clocks_and_dates_with_dots(tmp_path, heading, day):
    text = table(f"{heading};Current (A);Voltage (V)", f"{{at:{day}%H.%M.%S}}.{{tenths}};{{out}};{{v}}")
    assert_is_the_test(read_text(tmp_path, text), has_temperature=False)


def test_misleading_exports_give_their_known_values(data_dir):
    for entry in json.loads((data_dir / "misread" / "index.json").read_text()):
        name, right = entry["file"], entry["right"]
        log = read_log(data_dir / "misread" / name, ReadOptions(id="1" if "interleaved" in name else None))
        found = len(log.time_s), np.ptp(log.time_s), log.current_a.min(), log.current_a.max(), log.voltage_v[0]
        keys = "rows", "span_s", "min_current_a", "max_current_a", "first_voltage_v"
        assert found == pytest.approx([right[key] for key in keys], rel=1e-5), name
        if right["temperature_c"]:
            assert [np.nanmin(log.temperature_c), np.nanmax(log.temperature_c)] == pytest.approx(right["temperature_c"])
        if "net_ah" in right:
            assert log.current_a[1:] @ np.diff(log.time_s) / 3600 == pytest.approx(right["net_ah"], abs=1e-6), name


def test_gamry_curves_may_each_start_their_time_again(tmp_path):
    text = table(CURVE, "\t{n}\t{step_s}\t{v}\t{in}\t{c}").replace("\n\t13\t", f"\n{CURVE}\n\t13\t")
    assert_is_the_test(read_text(tmp_path, GAMRY + text))

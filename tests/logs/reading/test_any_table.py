"""Tables with no headings, several rows of them, or a shape other than rows of samples."""

import json
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from bms_daemon.logs import read_log
from bms_drivers import InputError
from support.log_files import (
    CURRENT_A,
    OURS,
    START,
    TIME_S,
    VOLTAGE_V,
    assert_is_the_test,
    fields,
    read_text,
    said,
    table,
)

BY_NUMBER = {"time": 2, "current": 3, "voltage": 4}
SAMPLES = [["No", row["s"], row["in"], row["v"], "DCHG"] for row in fields()]


def save(folder, kind, rows):
    path = folder / f"log.{kind}"
    if kind == "xlsx":
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    elif kind == "parquet":
        pl.DataFrame([[*map(str, row), *[None] * (5 - len(row))] for row in rows], orient="row").write_parquet(path)
    else:
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize("heading_row", [None, "none"])
def test_columns_by_number_need_no_headings(tmp_path, kind, heading_row):
    log = read_log(save(tmp_path, kind, SAMPLES), columns=BY_NUMBER, heading_row=heading_row)
    assert_is_the_test(log, has_temperature=False)
    assert "Left out" not in said(log)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_the_heading_row_can_be_given(tmp_path, kind):
    plan = [["Step", "Time (h)", "Current (mA)", "Voltage (V)", "Temp"], ["Cell 7"]]
    path = save(tmp_path, kind, [*plan, ["x", "Time (s)", "Current (A)", "Voltage (V)", "y"], *SAMPLES])
    log = read_log(path, heading_row=3)
    assert_is_the_test(log, has_temperature=False)
    assert "Left out 2 rows, from row 1, above the headings" in said(log)


@pytest.mark.parametrize(("separator", "mark"), [(s, m) for s in ",;\t| " for m in ".," if s != m])
@pytest.mark.parametrize("time", ["{s}", "{hms}", "{at:%Y-%m-%dT%H:%M:%S.%f}"])
@pytest.mark.parametrize("above", ["", "Bench\n\n"])
def test_no_headings_in_any_dialect(tmp_path, separator, mark, time, above):
    text = table("", separator.join([time, "{in}", "A", "{v}", "V"])).lstrip().replace(".", mark)
    log = read_text(tmp_path, above + text, columns={"time": 1, "current": 2, "voltage": 4})
    assert_is_the_test(log, has_temperature=False)


def test_a_first_sample_that_lacks_a_reading_is_not_taken_for_headings(tmp_path):
    rows = [["No", -1, "", "", "REST"], *SAMPLES]
    assert "Left out row 1, with no sample" in said(read_log(save(tmp_path, "csv", rows), columns=BY_NUMBER))


def test_commas_in_quotes_do_not_make_the_last_row_look_short(tmp_path):
    text = table("time_s,note,current_a,voltage_v", '{s},"a, b",{out},{v}')
    assert_is_the_test(read_text(tmp_path, "ok".join(text.rsplit('"a, b"', 1))), has_temperature=False)


def test_a_long_table_with_no_headings_keeps_every_row(tmp_path):
    text = "".join(f"No,{n},1.5,3.7,DCHG\n" for n in range(2500))
    assert len(read_text(tmp_path, text, columns=BY_NUMBER, current_sign="discharge-positive").time_s) == 2500


@pytest.mark.parametrize("above", ["aika (ms);virta (mA);jännite (mV)", "aika;virta;jännite\nms;mA;mV", "ms;mA;mV"])
def test_unknown_headings_still_give_their_units(tmp_path, above):
    log = read_text(tmp_path, table(above, "{ms};{in_ma};{mv}"), columns={"time": 1, "current": 2, "voltage": 3})
    assert_is_the_test(log, has_temperature=False)


@pytest.mark.parametrize("value", [0, -1, "first", 1.5, 2001, 500])
def test_a_heading_row_that_cannot_be_is_refused(tmp_path, value):
    with pytest.raises(InputError, match="heading"):
        read_text(tmp_path, table("time_s,current_a,voltage_v", "{s},{out},{v}"), heading_row=value)


VICTRON = "{},Solar Charger [279],{},Battery Monitor [512],{}\n{},Voltage,Current,Voltage,Current\n,V,A,V,A"


@pytest.mark.parametrize(
    "headings",
    [
        VICTRON.format("timestamp", "Solar Charger [279]", "Battery Monitor [512]", "CET"),
        VICTRON.format("", "", "", "Europe/Tallinn (+03:00)"),
        "Date,Set,Set,Measured,Measured\nTime,Voltage,Current,Voltage,Current\n,V,A,V,A",
    ],
)
@pytest.mark.parametrize("columns", [{}, {"time": 1, "voltage": 4, "current": 5}])
def test_the_row_above_tells_equal_headings_apart(tmp_path, headings, columns):
    log = read_text(tmp_path, table(headings, "{at:%Y-%m-%d %H:%M:%S.%f},4.2,3,{v},{in}"), columns=columns)
    assert_is_the_test(log, has_temperature=False)


@pytest.mark.parametrize("row", ['="{hms}",{in},{v}', '="{hms}",="{in}",="{v}"', '"=""{hms}""",{in},{v}'])
def test_values_written_as_formulas(tmp_path, row):
    assert_is_the_test(read_text(tmp_path, table('="Total Time",Current (A),Voltage (V)', row)), has_temperature=False)


TRADITIONAL = "工步,工步種類,實際開始時間,執行時間(毫秒),工步執行時間(秒),電壓(V),電流(A),溫箱溫度,Aux T1"
SIMPLIFIED = "工步,工步种类,实际开始时间,执行时间(毫秒),工步执行时间(秒),电压(V),电流(A),温箱温度,Aux T1"


@pytest.mark.parametrize(
    ("headings", "states", "encoding"),
    [(TRADITIONAL, "靜置 CC放電 CC充電", "cp950"), (SIMPLIFIED, "静置 CC放电 CC充电", "gbk")],
    ids=["traditional", "simplified"],
)
def test_chroma(tmp_path, headings, states, encoding):
    text = table(headings, "{step},{state},{at:%m/%d/%Y %H:%M:%S},{ms},{step_s},{v},{in},20,{c}", states.split())
    for content in (text, text.encode(encoding)):
        assert_is_the_test(log := read_text(tmp_path, content))
        assert "Read as Chroma" in said(log)


@pytest.mark.parametrize("first", range(0, 330, 15))
@pytest.mark.parametrize("rest_rows", [0, 10])
def test_a_current_with_no_sign_may_begin_anywhere(tmp_path, first, rest_rows):
    charge_a, rest_a = -np.r_[np.ones(60), 0.85 ** np.arange(1, 16)], np.zeros(rest_rows)
    current_a = np.tile(np.r_[charge_a, rest_a, np.ones(65), rest_a], 4)
    voltage_v = np.round(3.3 - np.cumsum(current_a) / 80 - 0.05 * current_a, 3)[first:]
    rows = (f"{60 * n},{abs(a)},{v}" for n, (a, v) in enumerate(zip(current_a[first:], voltage_v, strict=True)))
    text = "\n".join(["Time (s),Current (A),Voltage (V)", *rows])
    if rest_rows:
        np.testing.assert_array_equal(read_text(tmp_path, text).current_a, current_a[first:])
    else:
        with pytest.raises(InputError, match="has no sign"):
            read_text(tmp_path, text)


COLUMNS = {name: values.tolist() for name, values in OURS.items()}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
AS_JSON = {
    "lines": "\n".join(map(json.dumps, RECORDS)),
    "lines, the last cut": "\n".join(map(json.dumps, [*RECORDS, RECORDS[0]]))[:-9],
    "lines below a comment": "// bench 2\n" + "\n".join(map(json.dumps, RECORDS)),
    "indented columns": json.dumps(COLUMNS, indent=1),
    "records": json.dumps(RECORDS),
    "indented and enclosed": json.dumps({"cell": "\ud83d", "steps": [{"n": 1}], "data": RECORDS}, indent=2),
    "nested": json.dumps([{"time_s": each["time_s"], "bms": dict([*each.items()][1:])} for each in RECORDS]),
    "columns": json.dumps(COLUMNS),
    "numbered columns": json.dumps({name: dict(enumerate(values)) for name, values in COLUMNS.items()}),
    "split": json.dumps({"columns": [*COLUMNS], "index": [0] * 96, "data": [[*each.values()] for each in RECORDS]}),
}


@pytest.mark.parametrize("form", AS_JSON)
def test_json(tmp_path, form):
    log = read_text(tmp_path, AS_JSON[form])
    assert_is_the_test(log, has_temperature=False)
    assert ("left out" in said(log).lower()) == (
        form in ("lines, the last cut", "lines below a comment", "indented and enclosed", "split")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(RECORDS)[:-50], "JSON that is damaged"),
        ("[" * 100_000, "JSON that is damaged"),
        (json.dumps({"a": COLUMNS, "b": COLUMNS}), "could each be"),
    ],
    ids=["cut", "deep", "two cells"],
)
def test_json_that_is_no_log_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, text)


def test_a_line_of_json_may_stand_above_a_table(tmp_path):
    text = table('{"cell": 7}\ntime_s,current_a,voltage_v', "{s},{out},{v}")
    assert_is_the_test(read_text(tmp_path, text), has_temperature=False)


def stamp(time_s):
    return f"{START + timedelta(seconds=time_s):%Y-%m-%dT%H:%M:%S.%f}Z"


def test_home_assistants_states_hold_until_they_change(tmp_path):
    lines = ["entity_id,state,last_changed"]
    for name, values in (("pack_current", -CURRENT_A), ("pack_voltage", VOLTAGE_V)):
        changes = np.flatnonzero(np.diff(values, prepend=np.inf))
        lines += [f"sensor.{name},{values[row]},{stamp(TIME_S[row])}" for row in changes]
    log = read_text(tmp_path, "\n".join(lines))
    assert log.current_a[1:] @ np.diff(log.time_s) == pytest.approx(CURRENT_A[:-1] @ np.diff(TIME_S))


def test_a_long_table_keeps_its_units_and_its_series_apart(tmp_path):
    def rows(host):
        for name, unit, values in (("current", "mA", -1000 * CURRENT_A), ("voltage", "V", VOLTAGE_V)):
            yield from (f",{stamp(s)},{value},{name},{unit},{host}" for s, value in zip(TIME_S, values, strict=True))

    head = ["#group,false,false,true,true,true", ",_time,_value,_field,unit,host"]
    log = read_text(tmp_path, "\n".join([*head, *rows("a")]))
    assert_is_the_test(log, has_temperature=False)
    assert "Left out 1 row" in said(log)
    with pytest.raises(InputError, match=r"'current a \(mA\)', 'current b \(mA\)' could each be"):
        read_text(tmp_path, "\n".join([*head, *rows("a"), *rows("b")]))


@pytest.mark.parametrize(
    ("name", "columns", "rows", "discharge_ah"),
    [
        ("bitrode_no_headings.csv", BY_NUMBER, 2507, 149.65),
        ("viktori_no_headings.csv", {"time": 1, "voltage": 2, "current": 3}, 600, None),
        ("bitrode_excel_quotes.csv", {}, 449, 2.39),
        ("chroma_headings.csv", {}, 312, 38.37),
        ("mc3000_cdc.csv", {}, 2020, 3.89),
        ("vrm.csv", {}, 1293, 120),
        ("ha_history.csv", {}, 410, 120),
    ],
)
def test_public_files(data_dir, name, columns, rows, discharge_ah):
    log = read_log(data_dir / "misread-2" / name, columns=columns)
    assert len(log.time_s) == rows
    if discharge_ah:
        assert np.maximum(log.current_a[1:], 0) @ np.diff(log.time_s) / 3600 == pytest.approx(discharge_ah, rel=0.005)
    else:
        assert (log.voltage_v[-1], log.current_a[-1]) == pytest.approx((12.512, 3.118), abs=1e-3)


def test_a_half_cell_discharges_where_its_counter_of_discharge_rises(data_dir):
    path = data_dir / "misread-2" / "landt_rounded_current.bdf.csv"
    rises = pl.read_csv(path, infer_schema_length=None)["discharging_capacity_ah"].diff() > 0
    assert (read_log(path).current_a[rises.fill_null(False).to_numpy()] > 0).all()

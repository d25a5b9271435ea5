"""Workbooks and Parquet."""

import sys
import zipfile
from datetime import timedelta

import polars as pl
import pytest
import xlsxwriter

from bms_daemon.logs import ReadOptions, read_log
from bms_daemon.logs.reading.files import table
from bms_drivers import InputError
from support.log_files import assert_is_the_test, fields, said

ARBIN = ["Data_Point", "Test_Time(s)", "Current(A)", "Voltage(V)", "Temperature (C)_1"]
ROWS = [[row["n"], row["s"], row["in"], row["v"], row["c"]] for row in fields()]


def workbook(folder, sheets, corner=(0, 0), **options):
    with xlsxwriter.Workbook(folder / "log.xlsx", options) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
    return folder / "log.xlsx"


def test_a_log_is_found_among_other_sheets_and_joined_over_several(tmp_path):
    sheets = {
        "Global_Info": [["Test name", "cell 7"]],
        "Empty": [],
        "Channel_1-008": [ARBIN, *ROWS[:50]],
        "Channel_1-008_2": [ARBIN, *ROWS[50:]],
        "Statistics_1-008": [ARBIN, ROWS[-1]],
    }
    log = read_log(workbook(tmp_path, sheets))
    assert_is_the_test(log)
    assert "Joined the sheets" in said(log)


@pytest.mark.parametrize("names", [("Channel_1", "Channel_2"), ("cold", "warm")])
def test_two_logs_in_a_workbook_need_a_choice(tmp_path, names):
    path = workbook(tmp_path, {names[0]: [ARBIN, *ROWS[:50]], names[1]: [ARBIN, *ROWS]})
    with pytest.raises(InputError, match="sheet="):
        read_log(path)
    assert_is_the_test(read_log(path, ReadOptions(sheet=names[1])))


def test_a_table_may_sit_anywhere_and_rows_are_numbered_as_on_the_sheet(tmp_path):
    rows = [["Cell 7"], [], ARBIN, *ROWS, ["Total", 1, 2, 3, 4]]
    assert_is_the_test(read_log(workbook(tmp_path, {"data": rows}, corner=(3, 2))))
    rows[10] = [8, 87.5, "oops", 3.9, 25]
    with pytest.raises(InputError, match="row 14: 'oops'"):
        read_log(workbook(tmp_path, {"data": rows}, corner=(3, 2)))


@pytest.mark.parametrize("style", ["yyyy-mm-dd hh:mm:ss", "[h]:mm:ss", "hh:mm:ss"])
def test_cells_formatted_as_dates_or_durations_are_times(tmp_path, style):
    def moment(row):
        return row["at"] if "y" in style else timedelta(hours=23.9, seconds=row["s"])

    rows = [["Total Time", *ARBIN[2:]], *([moment(row), row["in"], row["v"], row["c"]] for row in fields())]
    assert_is_the_test(read_log(workbook(tmp_path, {"record": rows}, default_date_format=style)))


def test_a_sheet_longer_than_a_chunk_is_read_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "CHUNK_VALUES", 100)
    assert_is_the_test(read_log(workbook(tmp_path, {"data": [ARBIN, *ROWS]})))


def test_small_numbers_keep_their_digits(tmp_path):
    path = workbook(tmp_path, {"data": [["time_s", "current_a", "voltage_v"], [0, 1.234567891e-7, 3.7]]})
    assert read_log(path).current_a.tolist() == [1.234567891e-7]


def test_a_sheet_with_one_cell_far_out_is_refused(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="limit of 40,000,000 cells"):
        read_log(tmp_path / "far.xlsx")


def test_a_zip_bomb_is_refused(tmp_path):
    path = workbook(tmp_path, {"data": [ARBIN, *ROWS]})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(40 * 2**20))
    with pytest.raises(InputError, match="200 times its size"):
        read_log(path)


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, kind):
    path = workbook(tmp_path, {"data": [ARBIN, *ROWS]})
    if kind == "parquet":
        pl.DataFrame(ROWS, ARBIN, orient="row").write_parquet(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"(?i)copy it again"):
        read_log(path)


@pytest.mark.parametrize(
    "time", [pl.col("at"), pl.col("at").dt.replace_time_zone("UTC"), pl.col("at") - pl.col("at").min()]
)
def test_parquet_may_have_typed_times(tmp_path, time):
    frame = pl.DataFrame(list(fields()))
    path = tmp_path / "run [1].parquet"
    with path.open("wb") as file:
        frame.select(tags=pl.concat_list("n"), time=time, current_a="out", voltage_v="v", temp="c").write_parquet(file)
    assert_is_the_test(read_log(path))


def test_a_neware_file_without_the_extra_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastnda", None)
    (tmp_path / "log.nda").write_bytes(b"NEWARE" + bytes(100))
    with pytest.raises(InputError, match="pip install fastnda"):
        read_log(tmp_path / "log.nda")


@pytest.mark.parametrize("key", ["DataPoint", "Test Time (s)", "Line"])
def test_temperatures_on_other_sheets_are_matched_or_named(tmp_path, key):
    samples = [[row["n"], row["s"], row["in"], row["v"]] for row in fields()]
    probes = [[str(row["s" if "Time" in key else "n"]), row["c"]] for row in fields()]
    sheets = {"record": [["DataPoint", "Test Time (s)", "Current(A)", "Voltage(V)"], *samples]}
    sheets |= {"aux": [["Probes"], [key, "T1"], *probes[50:]], "aux_1": [[key, "T1"], *probes[:50]]}
    log = read_log(workbook(tmp_path, sheets))
    assert_is_the_test(log, has_temperature=key != "Line")
    assert "'aux', 'aux_1'" in said(log)


@pytest.mark.parametrize(("names", "lower_v"), [(("Channel_1-001", "Channel_1-002"), 0), (("Sheet1", "Sheet2"), 0.2)])
def test_sheets_of_two_cells_are_not_joined_even_if_time_runs_on(tmp_path, names, lower_v):
    later = [[n, s + 5000, i, v - lower_v, c] for n, s, i, v, c in ROWS]
    path = workbook(tmp_path, {names[0]: [ARBIN, *ROWS], names[1]: [ARBIN, *later]})
    with pytest.raises(InputError, match=r"different cells.*sheet="):
        read_log(path)
    assert len(read_log(path, ReadOptions(columns={"id": "none"})).time_s) == 2 * len(ROWS)


@pytest.mark.parametrize("later_s", [3, 9000])
def test_a_slower_loggers_sheet_is_matched_by_time_and_not_by_its_own_numbers(tmp_path, later_s):
    logger = [[n + 1, (row[1] + later_s) / 60, row[4]] for n, row in enumerate(ROWS[::4])]
    sheets = {"data": [ARBIN[:4], *(row[:4] for row in ROWS)], "strain": [["CH101"], *(row[4:] for row in ROWS)]}
    log = read_log(workbook(tmp_path, sheets | {"logger": [["Data_Point", "Time (min)", "Cell Temp (C)"], *logger]}))
    assert "Passed over the readings on 'strain'" in said(log)
    if later_s == 3:
        assert log.temperature_c == pytest.approx([row[4] for row in ROWS], abs=0.08)
    else:
        assert log.temperature_c is None
        assert "'logger'" in said(log) and "do not match" in said(log)

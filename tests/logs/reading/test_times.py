"""Clocks, dates, step times and time that falls."""

import numpy as np
import pytest

from bms_daemon.logs import read_log
from bms_drivers import InputError
from support.log_files import TIME_S, assert_is_the_test, plain, read_text, said, table, with_row

SPELLINGS = {
    "time_s": ["{hms}", "{at:%Y-%m-%dT%H:%M:%S.%f}Z", "{unix}", "{unix_ms}"],
    "Time": ["{at:%H:%M:%S.%f}", "{at:%I:%M:%S.%f %p}", "{at:%M:%S}.{tenths}", "0 days {hms}", "0.{hms}"],
    "Timestamp": [
        "{at:%d/%m/%Y %H:%M:%S.%f}",
        "{at:%m/%d/%y %I:%M:%S.%f %p}",
        "{at:%d.%m.%y %H:%M:%S,%f}",
        "{at:%d-%b-%Y %H:%M:%S.%f}",
        "{at:%a, %B %d %Y %H:%M:%S.%f} GMT",
        "{at:%Y年%m月%d日 %H:%M:%S.%f}",
        "{at:%Y%m%d %H:%M:%S.%f}-0330",
        "{unix_ms}",
    ],
    "Date Time": ["{serial}"],
    "Date;Time": ["{at:%d/%m/%Y;%H:%M:%S.%f}"],
    "Step Time (s)": ["{step_s}"],
    "Step;Time (s)": ["{step};{step_s}"],
}


@pytest.mark.parametrize(("heading", "template"), [(h, t) for h, templates in SPELLINGS.items() for t in templates])
def test_each_spelling_of_time_gives_the_same_log(tmp_path, heading, template):
    text = table(f"{heading};Current (A);Voltage (V)", template + ";{out};{v}")
    assert_is_the_test(read_text(tmp_path, text), has_temperature=False)


def times_of(folder, heading, stamps, **options):
    rows = "".join(f"{stamp};0;3.7\n" for stamp in stamps)
    log = read_text(folder, f"{heading};Current (A);Voltage (V)\n{rows}", **options)
    return log.time_s.tolist(), said(log)


def test_a_date_that_could_be_either_is_read_so_that_time_runs_on(tmp_path):
    for stamps, order in (
        (["01/02/2024 23:59:50", "02/02/2024 00:00:05"], "dmy"),
        (
            ["01/02/2024 23:59:50", "01/03/2024 00:00:05"],
            "mdy",
        ),
    ):
        time_s, notes = times_of(tmp_path, "Date", stamps)
        assert time_s == [0, 15]
        assert f"read as {order}" in notes


def test_a_date_that_stays_in_doubt_needs_its_option(tmp_path):
    stamps = ["01/02/2024 10:00", "11/03/2024 10:00"]
    with pytest.raises(InputError, match="date_order="):
        times_of(tmp_path, "Date", stamps)
    assert times_of(tmp_path, "Date", stamps, date_order="dmy")[0] == [0, 39 * 86400]


def test_a_date_column_counts_the_days_of_a_long_pause(tmp_path):
    assert times_of(tmp_path, "Date;Time", ["2024-03-01;00:10:00", "2024-03-04;00:20:00"])[0] == [0, 3 * 86400 + 600]


def test_a_change_of_utc_offset_is_no_gap(tmp_path):
    assert times_of(tmp_path, "Date", ["2024-03-31T01:59:50+01:00", "2024-03-31T03:00:00+02:00"])[0] == [0, 10]


def test_the_end_of_summer_time_is_undone_and_its_start_is_pointed_out(tmp_path):
    autumn = [f"2024-10-27 02:{stamp}" for stamp in ("59:40", "59:50", "00:00", "00:10")]
    time_s, notes = times_of(tmp_path, "Date", autumn)
    assert time_s == [0, 10, 20, 30]
    assert "goes back by 1 h at row 4" in notes
    spring = [f"2024-03-31 {stamp}" for stamp in ("01:59:40", "01:59:50", "03:00:00", "03:00:10")]
    assert "summer time" in times_of(tmp_path, "Date", spring)[1]


def test_two_fields_need_their_option(tmp_path):
    stamps = ["00:00", "00:30", "01:00"]
    with pytest.raises(InputError, match=r'units={"time": "mm:ss"} or units={"time": "hh:mm"}'):
        times_of(tmp_path, "Time", stamps)
    assert times_of(tmp_path, "Time", stamps, units={"time": "mm:ss"})[0] == [0, 30, 60]
    assert times_of(tmp_path, "Time", stamps, units={"time": "hh:mm"})[0] == [0, 1800, 3600]


def test_rows_within_a_tick_of_the_clock_are_spread_over_it(tmp_path):
    stamps = [f"2024-03-01 10:0{second // 60}" for second in range(30, 200, 15)]
    time_s, notes = times_of(tmp_path, "Date", stamps)
    assert time_s == list(range(0, 170, 15))
    assert "ticks only every 60 s" in notes


def test_the_wall_clock_shows_the_unit_of_a_bare_time(tmp_path):
    log = read_text(tmp_path, table("Test Time,Date,Current,Voltage", "{h},{at:%Y-%m-%d %H:%M:%S},{out},{v}"))
    assert_is_the_test(log, has_temperature=False)
    assert "multiplied by 3600" in said(log)


def test_the_wall_clock_adds_a_pause_between_steps(tmp_path):
    stamps = [
        f"{step_s};2024-03-01 10:{at}" for step_s, at in ((0, "00:00"), (10, "00:10"), (0, "05:10"), (10, "05:20"))
    ]
    assert times_of(tmp_path, "Step Time (s);Date", stamps)[0] == [0, 10, 310, 320]


def test_the_wall_clock_bridges_a_test_that_starts_again(tmp_path):
    stamps = [f"{time_s};2024-03-01 10:00:{at:02}" for time_s, at in ((1, 1), (10, 10), (20, 20), (2, 35), (12, 45))]
    time_s, notes = times_of(tmp_path, "Test Time (s);Date", stamps)
    assert time_s == [1, 10, 20, 35, 45]
    assert "goes back at row 5" in notes


@pytest.mark.parametrize(("stamp", "note"), [("0", "drops to zero at row 20"), ("212.49", "slips back")])
def test_a_stamp_with_a_plain_fault_is_held_with_a_warning(tmp_path, stamp, note):
    log = read_text(tmp_path, with_row(plain(), 20, f"{stamp},1.5,3.8,25"))
    assert log.time_s[17:20].tolist() == [212.5, 212.5, 237.5]
    assert note in said(log)


def test_skipping_drops_a_stamp_far_ahead_and_not_all_that_follows(tmp_path):
    log = read_text(tmp_path, with_row(plain(), 20, "9999,1.5,3.8,25"), skip_bad_rows=True)
    assert log.time_s.tolist() == np.delete(TIME_S, 18).tolist()


def test_two_tests_in_one_file_are_refused_unless_said_to_be_steps(tmp_path):
    text = plain() + plain().partition("\n")[2]
    with pytest.raises(InputError, match=r'row 98: time .* goes back.*columns={"step_time": "time_s"}'):
        read_text(tmp_path, text, skip_bad_rows=True)
    assert read_text(tmp_path, text, columns={"step_time": "time_s"}).time_s[-1] == 2 * TIME_S[-1]


@pytest.mark.parametrize(
    ("heading", "stamps", "message"),
    [
        ("Time (s)", [3, 2, 1], "row 3: .* oldest first"),
        ("Time (s)", [5, 5, 5], "stands still"),
        ("Date", ["2024-03-01", "2024-03-01", "2024-03-02"], "no time of day"),
        ("Date", ["2024-02-28 10:00", "2024-02-31 10:00"], "not all real dates"),
        ("Time", ["0:00:01", "0:00:71", "0:01:20"], "row 3: '0:00:71' .* is not a time"),
    ],
)
def test_time_that_makes_no_sense_is_refused(tmp_path, heading, stamps, message):
    with pytest.raises(InputError, match=message):
        times_of(tmp_path, heading, stamps)


def test_a_long_gap_that_ends_under_load_is_pointed_out(tmp_path):
    assert "1 gap(s) last 3,600 s in all, the first from 1188 s" in said(
        read_text(tmp_path, plain() + "4787.5,2,3.7,25\n")
    )


@pytest.mark.parametrize(("mark", "decimal"), [(",", "point"), (".", "comma")])
def test_time_that_falls_at_its_first_thousands_mark_is_cured_by_naming_the_decimal_one(tmp_path, mark, decimal):
    rows = [f"{time_s:,};500;{4000 - time_s // 10}".replace(",", mark) for time_s in range(0, 2000, 20)]
    (path := tmp_path / "a.csv").write_text("\n".join(["time_s;current_ma;voltage_mv", *rows]))
    with pytest.raises(InputError, match="thousands mark"):
        read_log(path)
    assert read_log(path, decimal=decimal).time_s[-1] == 1980

"""Text as people, Windows and spreadsheets save it."""

import gzip
import re

import numpy as np
import pytest

from bms_daemon.logs import read_current_profile, read_log
from bms_daemon.logs.reading import limits
from bms_daemon.logs.reading.files import text as text_files
from bms_drivers import InputError
from support.log_files import CURRENT_A, TIME_S, assert_is_the_test, plain, read_text, said, table, with_row

HEADINGS = "time_s,current_a,voltage_v,temperature_c"
MILLI = "time ms;current ma;voltage mv;temp"


def quoted(text):
    return re.sub(r"[^,\n]+", r'"\g<0>"', text)


def german(text):
    return text.replace(",", ";").replace(".", ",")


SAVED_AS = {
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "old mac line ends": lambda text: text.replace("\n", "\r"),
    "gzip under any name": lambda text: gzip.compress(text.encode("utf-16")),
    "decimal commas": german,
    "decimal commas in quotes": lambda text: quoted(text).replace(".", ","),
    "bars": lambda text: text.replace(",", "|"),
    "capitals": str.upper,
    "quotes and spaces": lambda text: quoted(text).replace(",", ", "),
    "title rows": lambda text: f'sep=,\nCell 7, "new\n\nTime,12:00\n{text}',
    "a row of groups": lambda text: f"Clock,Cycler,,Probe\n{text}",
    "a units row": lambda text: text.replace(HEADINGS, "time,current_a,voltage,temperature\ns,A,V,°C"),
    "a short units row": lambda text: text.replace(HEADINGS, f"{HEADINGS}\ns,A"),
    "empty rows": lambda text: text.replace("\n", "\n\n  \n,,,\n", 9) + ",,,\n\n",
    "a footer": lambda text: text + "Total,72.0,370.1,2400\nExported by cycler 3\n\x1a",
    "comments": lambda text: text.replace("\n125.0,", "\n# paused, briefly, here\n125.0,"),
    "repeated headings": lambda text: text.replace("\n125.0,", f"\n{HEADINGS}\n125.0,"),
    "zeros from a power cut": lambda text: text + "\0" * 500,
    "a note over two lines": lambda text: text.replace("\n", ",note\n", 1).replace("\n125.0,", ',"one,\ntwo"\n125.0,'),
    "an inch mark": lambda text: text.replace("\n125.0,", ',5" lead\n125.0,'),
    "typographic minus signs": lambda text: text.replace("-", "\u2212"),
    "minus signs behind": lambda text: re.sub(r"-([\d.]+)", r"\1-", text),
    "units beside numbers": lambda _: table(HEADINGS, "{s} s,{out_ma} mA,{v}V,{c} °C"),
    "thousands commas": lambda _: table("time_ms\tcurrent_ma\tvoltage_mv\ttemp", "{ms:,}\t{out_ma:,.0f}\t{mv:,}\t{c}"),
    "thousands points": lambda _: table(MILLI, "{ms:,};{out_ma:,.0f};{mv:,};{c}").translate(str.maketrans(",.", ".,")),
    "thousands spaces": lambda _: table(MILLI, "{ms:_};{out_ma:_};{mv:_};{c}").replace("_", "\u202f"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_way_of_saving_gives_the_same_log(tmp_path, form):
    assert_is_the_test(read_text(tmp_path, SAVED_AS[form](plain())))


@pytest.mark.parametrize("form", ["decimal commas", "empty rows", "a note over two lines", "thousands points"])
def test_block_boundaries_change_nothing(tmp_path, monkeypatch, form):
    monkeypatch.setattr(text_files, "BLOCK_CHARACTERS", 170)
    assert_is_the_test(read_text(tmp_path, SAVED_AS[form](plain())))


def test_a_clean_log_is_read_without_a_word(tmp_path):
    assert read_text(tmp_path, plain()).notes == ()


def test_a_last_row_that_was_cut_short_is_left_out(tmp_path):
    log = read_text(tmp_path, plain() + "1200.0,0.0,3")
    assert_is_the_test(log)
    assert "Left out row 98, the last, which is cut short" in said(log)


def test_rows_may_all_have_a_field_more_or_run_a_field_short(tmp_path):
    log = read_text(tmp_path, table(HEADINGS, "{s},{out},{v},{c},{n}"))
    assert_is_the_test(log)
    assert "matched from the left" in said(log)
    assert_is_the_test(read_text(tmp_path, table(HEADINGS, "{s},{out},{v}")), has_temperature=False)


def test_a_blank_voltage_keeps_its_row(tmp_path):
    log = read_text(tmp_path, with_row(plain(), 20, "225.0,1.5,,25"))
    assert np.flatnonzero(np.isnan(log.voltage_v)).tolist() == [18]
    assert "blank in row 20" in said(log)


BAD_ROWS = {
    "225.0,1.5,oops,25": "row 20: 'oops' in the column 'voltage_v' is not a voltage",
    "225.0,#DIV/0!,3.8,25": "row 20: '#DIV/0!' in the column 'current_a' is not a current",
    "225.0,,3.8,25": "row 20: has no current",
    "225.0,9.9e37,3.8,25": "row 20: 9.9e\\+37 in the column 'current_a' is not a current",
    "225.0,1.5 V,3.8,25": "row 20: '1.5 V' in the column 'current_a' is not a current",
    "225.0,1,5,3.8,25": "row 20: has more or fewer fields",
    "225.0,3.8,25": "row 20: has more or fewer fields",
    '"225.0","1.5"': "row 20: has more or fewer fields",
    "nan,1.5,3.8,25": "row 20: has no time",
    "one,two,three,four": "row 20: 'one' in the column 'time_s' is not a time",
    "100.0,1.5,3.8,25": "row 20: time in the column 'time_s' goes back by 112.5 s",
}


@pytest.mark.parametrize("row", BAD_ROWS)
def test_a_bad_row_is_named_and_can_be_skipped(tmp_path, row):
    text = with_row(plain(), 20, row)
    with pytest.raises(InputError, match=f"log.csv: {BAD_ROWS[row]}.*skip_bad_rows=True"):
        read_text(tmp_path, text)
    log = read_text(tmp_path, text, skip_bad_rows=True)
    assert log.time_s.tolist() == np.delete(TIME_S, 18).tolist()
    assert "Left out row 20" in said(log)


REFUSED = {
    "is empty": "",
    "no rows of data": HEADINGS,
    "no row of headings": plain().partition("\n")[2],
    "no column for voltage among 'time_s', 'current_a', 'e'.*columns={\"voltage\": ": table(
        "time_s,current_a,e", "{s},1,4"
    ),
    "no column for voltage among 'time_s', 'current_a', 'x'": table("time_s;current_a;x", "{s};1;4"),
    "row 2: has more or fewer fields.*semicolons": plain().replace(".", ","),
    "row 20: a quotation mark opens": with_row(plain(), 20, '225.0,1.5,3.8,"25'),
    "row 98: a table with other columns": plain() + table("time_s,voltage_v,current_a,temperature_c", "{s},{v},1,25"),
    "'1,500' in the column 'current_ma'.*decimal=": "time_s\tcurrent_ma\tvoltage_mv\n0\t1,500\t3,700\n",
    "'A/kg' in the heading 'I\\[A/kg\\]' is no unit of current": table("t[s],I[A/kg],U[V]", "{s},{in},{v}"),
    "no unit of current": table("t(s),I(?A),U(V)", "{s},{in_ua},{v}"),
    'disagree.*units={"current"': table("t(s),I(A),U(V)\ns,mA,V", "{s},{in},{v}"),
    'could each be the voltage.*columns={"voltage": 3} or columns={"voltage": 4}': table("t,I,U,U", "{s},{in},{v},7.4"),
    "row 2: has more or fewer fields.*spaces": table("Step Time Current Voltage", "{s} {in} {v}"),
    "neither text nor": bytes(range(256)) * 20,
    "damaged gzip": gzip.compress(plain().encode())[:-40],
    "BioLogic's binary format": b"BIO-LOGIC MODULAR FILE\x1a",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, REFUSED[message])


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: No such file"):
        read_log(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_log(tmp_path)


def test_options_settle_columns_and_units(tmp_path):
    text = table("a,b,c (mV),d,U,T1", "{min},{in_ma},{mv},{f},9,99")
    columns = {"time": "a", "current": "B", "voltage": "c (mV)", "temperature": "4"}
    units = {"time": "min", "current": "mA", "temperature": "F"}
    assert_is_the_test(read_text(tmp_path, text, columns=columns, units=units))


@pytest.mark.parametrize(("mark", "current_a"), [("comma", 0.0015), ("point", 1.5)])
def test_an_option_settles_the_decimal_mark(tmp_path, mark, current_a):
    log = read_text(tmp_path, "time_s\tcurrent_ma\tvoltage_mv\n0\t1,500\t3,700\n", decimal=mark)
    assert log.current_a.tolist() == [current_a]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"amps": "I"}}, 'columns={"amps": "I"}: unknown quantity'),
        ({"columns": {"current": "I"}}, 'no column \'I\' for columns={"current": "I"}'),
        ({"units": {"current": "V"}}, 'units={"current": "V"}: unknown unit'),
        ({"encoding": "rot13"}, "unknown encoding"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read_text(tmp_path, plain(), **options)


def test_a_current_profile_needs_no_voltage(tmp_path):
    path = tmp_path / "profile.csv"
    path.write_text(table("time_s,current_a", "{s},{out}"))
    time_s, current_a = read_current_profile(path)
    assert (time_s.tolist(), current_a.tolist()) == (TIME_S.tolist(), CURRENT_A.tolist())


def test_too_many_rows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", len(TIME_S))
    read_text(tmp_path, plain())
    with pytest.raises(InputError, match="limit of 96 rows"):
        read_text(tmp_path, plain() + "1200,0,3.8,25\n")


def test_a_gzip_bomb_is_refused(tmp_path):
    rows = gzip.compress((b"1,0,3.8,25," + b"x" * 10_000 + b"\n") * 1000)
    with pytest.raises(InputError, match="200 times its size"):
        read_text(tmp_path, gzip.compress(f"{HEADINGS},note\n".encode()) + rows * 2000)


def test_an_endless_line_is_refused(tmp_path):
    with pytest.raises(InputError, match="row 98: longer than the limit"):
        read_text(tmp_path, plain() + "7" * 6_000_000)

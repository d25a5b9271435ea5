"""Whatever is written comes back, and whatever is damaged is read soundly or refused."""

import csv
import io
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import InputError
from support.log_files import read_text, table

samples = st.lists(
    st.tuples(st.floats(0.001, 500), st.floats(-500, 500), st.floats(0.01, 900)), min_size=1, max_size=20
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("logs")


@given(
    rows=samples,
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t|"),
    comma=st.booleans(),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    note=st.text('abc é;,"-', max_size=8),
)
def test_every_digit_survives_any_dialect(folder, rows, order, separator, comma, line_end, quoting, encoding, note):
    expected = np.array(rows)
    expected[:, 0] = np.cumsum(expected[:, 0])
    lines = [["time_s", "current_a", "voltage_v", "note"]]
    lines += [[*(f"{x:.17e}".replace(".", ".,"[comma]) for x in row), note] for row in expected]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=line_end, quoting=quoting)
    writer.writerows([line[at] for at in order] for line in lines)
    log = read_text(folder, text.getvalue().encode(encoding))
    assert np.column_stack([log.time_s, log.current_a, log.voltage_v]).tolist() == expected.tolist()


@given(
    start=st.datetimes(datetime(2001, 1, 1), datetime(2060, 1, 1)),
    intervals_ms=st.lists(st.integers(1, 40_000_000), min_size=1, max_size=12),
    date=st.sampled_from(["%Y-%m-%dT", "%d/%m/%Y ", "%m/%d/%Y ", "%m-%d-%y ", "%d.%m.%y ", "%d %b %Y "]),
    time=st.sampled_from(["%H:%M:%S.%f", "%I:%M:%S.%f %p"]),
)
def test_dates_give_their_intervals(folder, start, intervals_ms, date, time):
    elapsed_ms = np.cumsum([0, *intervals_ms]).tolist()
    rows = [f"{start + timedelta(milliseconds=ms):{date}{time}},0,3.7" for ms in elapsed_ms]
    log = read_text(folder, "\n".join(["timestamp,current_a,voltage_v", *rows]))
    np.testing.assert_allclose(1000 * log.time_s, elapsed_ms, rtol=0, atol=2e-3)


SOUND = [
    table("time_s,current_a,voltage_v,cell1_v,cell2_v,soc_ref", "{s},{out},{v},1.9,2,0.5")[:400],
    table("DataPoint;Step Type;Time;I(mA);U;Date;T1", "{n};{state};{step_hms};{size_ma};{mv};{at:%x %X};{c}")[:1300],
    table("Date Time,Current,Voltage", '"{at:%d/%m/%Y %X}",{size},{v}')[:1300],
]
damage = st.tuples(st.integers(0, 1300), st.integers(0, 30), st.text('0123456789.,;:-+eE"/ \n\0°aPM', max_size=6))


@given(text=st.sampled_from(SOUND), edits=st.lists(damage, max_size=4), skip=st.booleans())
def test_a_damaged_file_is_refused_or_gives_a_sound_log(folder, text, edits, skip):
    for at, length, inserted in edits:
        text = text[: at % len(text)] + inserted + text[at % len(text) + length :]
    try:
        log = read_text(folder, text, skip_bad_rows=skip)
    except InputError as error:
        assert str(error).startswith(str(folder))
        return
    assert len(log.time_s) == len(log.current_a) == len(log.voltage_v) > 0
    assert np.isfinite(log.time_s).all() and np.isfinite(log.current_a).all() and not np.isinf(log.voltage_v).any()
    assert (np.diff(log.time_s) >= 0).all()

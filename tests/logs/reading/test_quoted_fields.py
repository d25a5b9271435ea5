"""Regular quotation marks take a quick way through the reader, which must agree with the slow one."""

from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.logs import ReadOptions
from bms_daemon.logs.reading.columns.choosing import lay_out
from bms_daemon.logs.reading.columns.heading_row import find_headings
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.splitting import Splitter

REQUEST = ColumnRequest(ReadOptions(), needs_voltage=True)
LAYOUT = lay_out(find_headings([["time_s", "step", "current_a", "voltage_v"]], REQUEST), REQUEST)
FIELD = st.sampled_from(["1", "2.5", "", '""', '"3"', '"a,b"', '"a;""b"""', '",,,"', "é"])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.lists(FIELD, max_size=6), min_size=1, max_size=6), st.sampled_from(",;\t|"))
def test_both_ways_give_the_same_fields_and_rows(rows, separator):
    block = "".join(separator.join(row) + "\n" for row in rows)
    quick, slow = Splitter(LAYOUT, separator), Splitter(LAYOUT, separator)
    stray_quote = 'x"y\n'
    assert quick.split(block, 2).to_dicts() == slow.split(block + stray_quote, 2).to_dicts()[:-1]
    assert quick.misshapen_rows == slow.misshapen_rows

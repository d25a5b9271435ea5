import base64
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.core.records import Record
from bms_daemon.dashboard import view
from bms_daemon.dashboard.board import MAX_CHANNELS, MAX_RIGS, Board
from bms_daemon.history.events import MAX_EVENTS
from bms_daemon.history.samples import COLUMNS, GAP, TIME
from bms_drivers.device import MAX_CELLS
from support import dashboard
from support.dashboard import info
from support.histories import START_UNIX_S, check_at, event_at, past_of, record_at

LEAVES = ["state", "backfill", "info", "event", "availability", "truth", "history", "recent"]


def record(seq, **changes):
    return dashboard.record(seq, **{"time_unix_s": START_UNIX_S + changes.get("time_s", seq * 0.1)} | changes)


class Bench:
    """A board with a clock that the test moves, seen as the page sees it."""

    def __init__(self):
        self.now_s = 0.0
        self.span = "all"
        self.board = Board("broker", lambda: self.now_s)
        self.board.broker_problem = None

    def send(self, leaf, payload, **options):
        self.board.take(f"bms/rig/cell/{leaf}", payload, **options)

    def send_info(self, **changes):
        self.send("info", info(**changes).model_dump_json().encode())

    def send_event(self, kind, message, **fields):
        self.send("event", json.dumps({"kind": kind, "message": message, **fields}).encode())

    @property
    def card(self):
        (card,) = (card for card in view.overview(self.board)["channels"] if card["id"] == "rig/cell")
        return card

    @property
    def detail(self):
        return view.detail(self.board, ("rig", "cell"), self.span)

    @property
    def samples(self):
        return np.frombuffer(base64.b64decode(self.detail["history"]["samples"])).reshape(-1, len(COLUMNS))

    @property
    def times_s(self):
        return (self.samples[:, TIME] - START_UNIX_S).round(3).tolist()

    @property
    def gaps_end_s(self):
        return [time_s for time_s, gap_s in zip(self.times_s[1:], self.samples[1:, GAP], strict=True) if gap_s]

    def send_history(self, records, leaf="history", events=()):
        self.send(leaf, past_of(records, events).to_history().to_json(), retained=True)


@pytest.fixture
def bench():
    return Bench()


def test_a_dead_daemon_does_not_come_alive_when_the_broker_forgets_its_will(bench):
    bench.send_info(stale_after_s=180)
    bench.send("state", record(0))
    bench.board.take("bms/rig/status", b"offline")
    bench.board.forget_who_is_online()
    assert bench.card["status"] != "live"
    bench.send("state", record(1))
    assert bench.card["status"] == "live"


def test_a_channel_is_live_until_its_stated_time_runs_out(bench):
    bench.send_info(stale_after_s=10)
    assert bench.card["status"] == "waiting"
    bench.send("state", record(0))
    bench.now_s = 9.9
    assert bench.card["status"] == "live"
    bench.now_s = 10.1
    assert (bench.card["status"], bench.card["age_s"]) == ("stale", 10.1)


@pytest.mark.parametrize(("period_s", "stale_after_s"), [(0.1, 3), (60, 180)])
def test_without_info_the_period_is_learnt(bench, period_s, stale_after_s):
    for seq in range(3):
        bench.now_s = seq * period_s
        bench.send("state", record(seq, time_s=seq * period_s))
    assert bench.card["stale_after_s"] == stale_after_s


def test_a_retained_record_is_shown_but_is_not_live(bench):
    bench.send("state", record(5, soc=0.5), retained=True)
    assert (bench.card["status"], bench.card["age_s"], bench.card["record"]["soc"]) == ("stale", None, 0.5)
    bench.send("state", record(6, soc=0.6))
    bench.send("state", record(5, soc=0.5), retained=True)
    assert (bench.card["status"], bench.card["record"]["soc"]) == ("live", 0.6)


def test_backfill_fills_the_history_and_is_not_live(bench):
    bench.send("state", record(0, soc=0.5))
    bench.now_s = 60
    bench.send("backfill", record(1))
    assert (bench.card["status"], bench.card["record"]["soc"]) == ("stale", 0.5)
    bench.send("state", record(4))
    for seq in (2, 3, 4, 9000):
        bench.send("backfill", record(seq))
    assert bench.times_s == [0, 0.1, 0.2, 0.3, 0.4]


def test_a_repeated_record_does_not_keep_a_channel_live(bench):
    for bench.now_s in range(10):
        bench.send("state", record(7))
    assert bench.card["status"] == "stale"


def test_a_stray_record_from_the_future_does_not_freeze_a_channel(bench):
    bench.send("state", record(10**9))
    bench.send("state", record(1, soc=0.3))
    assert (bench.card["record"]["soc"], bench.times_s) == (0.3, [0.1])


def test_history_carries_on_over_a_restart_unless_time_starts_again(bench):
    bench.send("state", record(100))
    bench.send("state", record(0, boot="b", time_s=15))
    assert bench.times_s == [10, 15]
    bench.send("state", record(0, boot="c"))
    assert bench.times_s == [0]


@pytest.mark.parametrize(("topic", "who"), [("bms/rig/status", "daemon"), ("bms/rig/cell/availability", "instrument")])
def test_offline_overrules_a_fresh_record(bench, topic, who):
    bench.send("state", record(0))
    bench.board.take(topic, b"offline")
    assert (bench.card["status"], bench.card["reason"]) == ("offline", f"The {who} is offline")
    bench.board.take(topic, b"online")
    assert bench.card["status"] == "live"


def test_a_trip_is_shown_until_it_is_reset_even_with_no_records(bench):
    bench.send_info(trip="too hot")
    bench.send("state", record(0, tripped=True))
    assert bench.card["trip"] == "too hot"
    bench.send_info(trip=None)
    bench.send_event("trip", "too hot, sent again from the journal")
    assert bench.card["trip"] is None


def test_a_trip_event_counts_where_there_is_no_info(bench):
    bench.send_event("trip", "too low")
    bench.send("state", record(0))
    assert bench.card["trip"] == "too low"
    bench.send_event("reset", "")
    assert bench.card["trip"] is None


def test_an_event_sent_twice_is_shown_once(bench):
    for seq in (0, 1, 0):
        bench.send_event("step_done", "Rest", boot="a", seq=seq)
    assert len(bench.detail["events"]) == 2


def test_the_truth_is_dropped_when_real_records_follow_a_simulation(bench):
    bench.send("truth", b'{"soc": 0.7}')
    bench.send("state", record(0))
    assert (bench.card["simulated"], bench.detail["truth"]["soc"]) == (True, 0.7)
    bench.now_s = 60
    bench.send("state", record(0, boot="b"))
    assert (bench.card["simulated"], bench.detail["truth"]) == (False, None)


def test_clearing_a_retained_topic_removes_a_dead_channel_only(bench):
    bench.send("state", record(0))
    bench.send("info", b"")
    assert bench.card["status"] == "live"
    bench.now_s = 60
    bench.send("info", b"")
    assert view.overview(bench.board)["channels"] == []


def test_a_channel_that_is_removed_while_live_goes_once_its_records_stop(bench):
    bench.send("state", record(0))
    bench.send("info", b"")
    bench.send_event("reloaded", "The channel has been removed from the config.")
    bench.now_s = 60
    assert view.overview(bench.board)["channels"] == []


def test_a_history_is_shown_with_its_last_record_but_is_not_live_and_trips_nothing(bench):
    bench.send_info()
    bench.send_history([record_at(0), record_at(1, soc=0.4, tripped=True)], events=[event_at(1, "trip")])
    assert (bench.card["status"], bench.card["record"]["soc"], bench.card["trip"]) == ("stale", 0.4, None)
    assert (bench.times_s, [event["kind"] for event in bench.detail["events"]]) == ([0, 1], ["trip"])
    bench.send("availability", b"online")
    assert bench.card["status"] == "waiting"
    bench.send("state", record(20, soc=0.3))
    bench.send_history([record_at(1.5, soc=0.4)], "recent", events=[event_at(1, "trip")])
    assert (bench.card["status"], bench.card["record"]["soc"], bench.times_s) == ("live", 0.3, [0, 1, 1.5, 2])
    assert len(bench.detail["events"]) == len(view.overview(bench.board)["events"]) == 1


def test_the_daemons_history_closes_the_dashboards_own_gap_and_leaves_a_real_one(bench):
    for time_s in (*range(10), *range(50, 60), *range(90, 100)):
        bench.send("state", record(10 * time_s))
    assert bench.gaps_end_s == [50, 90]
    bench.send_history([record_at(time_s) for time_s in (*range(60), *range(90, 95))])
    assert bench.gaps_end_s == [90]


def test_a_history_alone_brings_no_removed_channel_back(bench):
    bench.send_history([record_at(0)], events=[event_at(0, "trip")])
    assert (view.overview(bench.board)["channels"], view.overview(bench.board)["events"]) == ([], [])
    bench.send_info()
    assert bench.times_s == [0]
    bench.send("history", b"")
    assert bench.times_s == []


@pytest.mark.parametrize(("rest_s", "span"), [(50_000, "test"), (100_000, "all")])
def test_a_page_opens_on_the_latest_test_if_that_is_of_the_last_day(bench, rest_s, span):
    bench.send_info()
    times_s = range(0, 2000 + rest_s, 100)
    bench.send_history([record_at(time_s, test="t" if 1000 <= time_s <= 2000 else None) for time_s in times_s])
    bench.span = None
    assert bench.detail["history"]["span"] == span
    bench.span = "test"
    assert bench.times_s == [*range(1000, 2001, 100)]


def test_a_test_that_began_before_records_bore_its_name_shows_whole(bench):
    bench.send_info(test="t", test_start_unix_s=START_UNIX_S + 500)
    bench.send_history([record_at(time_s, test="t" if time_s >= 1000 else None) for time_s in range(0, 2001, 100)])
    bench.span = "test"
    assert bench.times_s == [*range(500, 2001, 100)]


@pytest.mark.parametrize(("kind", "status"), [("no_answer", "offline"), ("implausible",) * 2, ("idle",) * 2])
def test_only_a_silent_instrument_is_called_offline(bench, kind, status):
    bench.send_info(problem="the cause", problem_kind=kind)
    bench.send("availability", b"offline")
    assert bench.card["status"] == status
    assert ("offline" in bench.card["reason"], "the cause" in bench.card["reason"]) == (kind == "no_answer", True)


def test_a_daemon_of_the_first_release_tells_of_implausible_readings_in_its_event(bench):
    bench.send("availability", b"offline")
    bench.send_event("device_lost", "No sample for 2 s: implausible reading: the voltage is 0 V.")
    assert bench.card["status"] == "implausible"
    bench.send_event("device_lost", "No sample for 2 s: no answer.")
    assert bench.card["status"] == "offline"


def test_the_daemons_longest_string_is_taken(bench):
    cells = [-1.2345678901234567e-5] * MAX_CELLS
    bench.send("state", Record.model_validate_json(record(0, cell_soc=cells, cell_voltage_v=cells)).to_json())
    assert bench.detail["record"]["cell_soc"] == cells


MALFORMED = {
    "empty": b"",
    "cut short": record(1)[:-9],
    "not text": b"\xff\xfe\x00",
    "a list": b"[1]",
    "nested": b"[" * 100_000,
    "nan": record(1, soc=float("nan")),
    "infinite": record(1, time_to_empty_s=float("inf")),
    "too large for a chart": record(1, voltage_v=1e300),
    "percent": record(1, soc=80),
    "markup": record(1, soc="<b>"),
    "newer schema": record(1, schema=2),
    "too many cells": record(1, cell_soc=[0] * 5000),
    "oversized": record(1, padding="x" * 200_000),
}


@pytest.mark.parametrize("payload", MALFORMED.values(), ids=MALFORMED)
def test_a_malformed_record_is_counted_and_changes_nothing(bench, payload):
    bench.send("state", record(0))
    before = bench.card, bench.detail
    for topic in ("bms/rig/cell/state", "bms/rig/cell/backfill", "bms/rig/other/state"):
        bench.board.take(topic, payload)
    assert (bench.card, bench.detail, len(bench.board.channels), bench.board.ignored) == (*before, 1, 3)


@pytest.mark.parametrize("name", ["", "<img src=x>", "a b", "x" * 65, "cell\n"])
def test_a_name_that_no_daemon_has_makes_no_channel(bench, name):
    bench.board.take(f"bms/rig/{name}/state", record(0))
    bench.board.take(f"bms/{name}/cell/state", record(0))
    assert (bench.board.channels, bench.board.ignored) == ({}, 2)


JSON = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.lists(st.floats(), max_size=3)
EVERY_FIELD = json.loads(record(0)) | info().model_dump() | {"kind": "trip", "message": "", "cell_soc": [0.5]}
EVERY_FIELD |= json.loads(past_of([record_at(0)]).to_history().to_json())
PAYLOADS = st.binary(max_size=20) | st.dictionaries(st.sampled_from(sorted(EVERY_FIELD)), JSON, max_size=2).map(
    lambda changes: json.dumps(EVERY_FIELD | changes).encode()
)


@given(st.lists(st.tuples(st.sampled_from(LEAVES), PAYLOADS, st.booleans()), max_size=12))
def test_whatever_arrives_the_page_gets_valid_json_and_the_next_record(messages):
    bench = Bench()
    for leaf, payload, retained in messages:
        bench.send(leaf, payload, retained=retained)
        json.dumps([view.overview(bench.board), bench.board.listed and bench.detail], allow_nan=False)
    bench.send("state", record(0, boot="next", soc=0.25))
    assert (bench.card["status"], bench.card["record"]["soc"]) == ("live", 0.25)


def test_a_flood_of_names_and_events_is_bounded_and_keeps_no_real_channel_out(bench):
    bench.board.take("bms/real/status", b"offline")
    bench.board.take("bms/real/cell/state", record(0))
    for number in range(2 * MAX_CHANNELS):
        bench.board.take(f"bms/rig{number}/status", b"online")
        bench.board.take(f"bms/rig{number}/cell/availability", b"online")
    bench.send("state", record(0))
    for number in range(2 * MAX_EVENTS):
        bench.send_event("noise", "x" * 50_000, seq=number)
    assert bench.card["status"] == "live"
    assert view.overview(bench.board)["channels"][0]["reason"] == "The daemon is offline"
    assert len(bench.board.channels) == MAX_CHANNELS
    assert len(bench.board.rigs) <= MAX_RIGS + 1
    assert len(json.dumps(bench.detail["events"])) < 600 * MAX_EVENTS


def send_health(bench, time_s, records, boot="a", online=True, **options):
    fields = {"backlog": 0, "journal_ok": True, "boot": boot, "time_unix_s": START_UNIX_S + time_s}
    health = fields | {"channels": {"cell": {"online": online, "records": records}}}
    bench.board.take("bms/rig/health", json.dumps(health).encode(), **options)


def test_within_a_long_period_the_daemons_health_vouches_for_its_last_record(bench):
    bench.send_info(stale_after_s=600)
    bench.send("availability", b"online", retained=True)
    bench.send_history([record_at(0), record_at(1)], "recent")
    for doubtful in ({"records": 12}, {"boot": "b"}, {"online": False}, {"retained": True}):
        send_health(bench, 101, **{"records": 11} | doubtful)
        assert bench.card["status"] == "waiting"
    send_health(bench, 101, 11)
    assert (bench.card["status"], bench.card["age_s"]) == ("live", 100)
    bench.now_s = 501
    send_health(bench, 101, 11)
    assert bench.card["status"] == "stale"


def test_a_daemons_word_holds_only_while_it_is_heard(bench):
    bench.send("info", info(output="unknown").to_json(), retained=True)
    bench.send("availability", b"offline", retained=True)
    bench.board.take("bms/rig/status", b"online", retained=True)
    assert not bench.card["is_daemon_heard"]
    send_health(bench, 0, 0, online=False)
    assert bench.card["is_daemon_heard"]
    bench.now_s = 7
    assert not bench.card["is_daemon_heard"]
    bench.send("availability", b"online")
    bench.send("state", record(0))
    assert bench.card["is_daemon_heard"]
    bench.now_s = 9.1  # it hangs, and the broker has yet to notice
    assert (bench.card["status"], bench.card["is_daemon_heard"]) == ("stale", False)


def test_a_zoom_has_the_samples_on_either_side_of_it(bench):
    bench.send_info()
    bench.send_history([record_at(time_s) for time_s in range(100)])
    bench.span = (START_UNIX_S + 10.5, START_UNIX_S + 12.5)
    assert bench.times_s == [10, 11, 12, 13]


def test_the_checks_are_those_of_the_latest_test(bench):
    bench.send_info()
    bench.send_history([record_at(0, test="life")], events=[check_at(1, 3), check_at(2, 2.7)])
    bench.send("event", check_at(3, 2.4).to_json())
    assert [check["retention"] for check in bench.detail["checks"]] == [1, 0.9, 0.8]
    bench.send("state", record(100, test="next"))
    assert bench.detail["checks"] == []

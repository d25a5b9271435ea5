"""The requests that read a journal, with neither daemon nor broker."""

import asyncio
import contextlib
import csv
import io
import os
import signal
import tempfile
from functools import partial
from pathlib import Path

import aiohttp
import numpy as np
import pytest

from bms_daemon.cli.dashboard import broker_settings, command_for
from bms_daemon.dashboard import journals, serve_dashboard
from bms_daemon.dashboard.journals import RigJournal
from bms_daemon.journal.schema import FILE_NAME
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.rig.config import load_config
from bms_drivers import InputError
from support import ROOT, free_port, wait_until
from support.dashboard import write_config
from support.histories import START_UNIX_S, add_test, check_at, cycling, event_at

AWKWARD = '--out=../"x" <b>&ü'
TEST = {"rig": "rig", "channel": "a", "test": AWKWARD}


def children(module):
    """Those of this process that run the module."""
    found = []
    for listed in Path(f"/proc/{os.getpid()}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            pids = listed.read_text().split()
            found += [int(pid) for pid in pids if module in Path(f"/proc/{pid}/cmdline").read_text()]
    return found


@contextlib.asynccontextmanager
async def serving(rigs):
    async with (
        serve_dashboard(MqttSettings(port=free_port()), port=0, rigs=rigs) as url,
        aiohttp.ClientSession() as session,
    ):

        async def ask(path, headers=None, **query):
            async with session.get(url + path, params=query, headers=headers) as response:
                is_json = response.content_type == "application/json"
                response.said = await (response.json() if is_json else response.text())
                return response

        yield ask


@pytest.fixture
async def ask(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    state, events = tmp_path / "state", [check_at(1, 3), check_at(2, 2.7), event_at(3, "note", "Smells odd")]
    add_test(state, AWKWARD, cycling(START_UNIX_S + np.arange(0, 30_000, 30.0)), "ab", events, cell_id="B-17")
    for number in range(55):
        add_test(state, f"t{number}", cycling(START_UNIX_S + 1e5 * (number + 1) + np.arange(2.0)), procedure="hppc")
    rig = RigJournal(state / FILE_NAME, ["a", "b"], partial(command_for, write_config(tmp_path, free_port())))
    async with serving({"rig": rig, "new": RigJournal(tmp_path / "none" / FILE_NAME, ["a"], rig.arguments)}) as ask:
        yield ask


async def test_tests_are_listed_searched_and_read(ask):
    async def names(**query):
        found = (await ask("journal/tests", **query)).said
        return found["count"], [test["name"] for test in found["tests"]]

    assert await names() == (57, [f"t{number}" for number in range(54, 4, -1)])
    assert await names(search="HPPC", skip=53) == (55, ["t1", "t0"])
    assert await names(search="b-17 smells rig/b") == (1, [AWKWARD])
    assert await names(search="' OR 1 %") == (0, [])
    test = (await ask("journal/test", **TEST)).said
    assert (test["records"], test["has_lost_its_start"]) == (1000, False)
    assert [check["retention"] for check in test["checks"]] == [1, 0.9]
    assert [event["kind"] for event in test["events"]][::4] == ["test_started", "test_ended"]
    samples = (await ask("journal/samples", **TEST)).said
    assert (samples["count"], samples["is_whole"], samples["is_open"]) == (1000, True, False)
    assert [card["id"] for card in (await ask("view")).said["channels"]] == ["rig/a", "rig/b", "new/a"]


async def test_a_bad_request_is_refused_with_its_cause_and_makes_nothing(ask):
    refused = [
        ("samples", {"pixels": 10**6}, 400, "pixels"),
        ("samples", {"from_unix_s": "nan"}, 400, "from_unix_s"),
        ("samples", {"rig": "new"}, 404, "no test"),
        ("tests", {"search": "x" * 301}, 400, "search"),
        ("csv", {"channel": "../a"}, 400, "channel"),
        ("csv", {"test": "../../rig.toml"}, 404, "no test"),
        ("report", {"test": "\0"}, 404, "no test"),
        ("report", {"rig": "other"}, 404, "--config"),
    ]
    for path, changes, status, cause in refused:
        response = await ask(f"journal/{path}", **TEST | changes)
        assert (response.status, cause in response.said) == (status, True), response.said
    image = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}
    for path in ("tests", "test", "samples", "report", "csv"):
        for headers in ({"Host": "other.example"}, {"Origin": "http://other.example"}, image):
            assert (await ask(f"journal/{path}", headers, **TEST)).status == 403
    assert (await ask("", image | {"Sec-Fetch-Dest": "document"})).status == 200  # a link from elsewhere
    assert children("in_background") == []


async def test_a_damaged_journal_is_named_and_a_released_one_is_read(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"no database" * 100)
    rigs = {"bad": RigJournal(tmp_path / FILE_NAME, [], None)}
    for number, released in enumerate((ROOT / "tests/released").rglob(FILE_NAME)):
        (copy := tmp_path / f"{number}.sqlite3").write_bytes(released.read_bytes())
        rigs[f"r{number}"] = RigJournal(copy, [], None)
    async with serving(rigs) as ask:
        listed = (await ask("journal/tests")).said
        assert ["cannot be read" in problem for problem in listed["problems"]] == [True]
        assert (await ask("journal/samples", rig="bad", channel="a")).status == 503
        assert {test["rig"] for test in listed["tests"]} == set(rigs) - {"bad"} != set()
        for test in listed["tests"]:
            which = {"rig": test["rig"], "channel": test["channel"], "test": test["name"]}
            details, samples = [(await ask(f"journal/{path}", **which)).said for path in ("test", "samples")]
            assert details["records"] == samples["count"]


async def test_a_reader_that_hangs_holds_up_no_view_and_one_that_dies_is_replaced(ask):
    await ask("journal/tests")
    (reader,) = children("history.questions")
    assert os.getpriority(os.PRIO_PROCESS, reader) > os.getpriority(os.PRIO_PROCESS, 0)
    os.kill(reader, signal.SIGSTOP)
    asked = [asyncio.create_task(ask("journal/tests")) for _ in range(journals.MAX_QUESTIONS + 1)]
    assert (await next(asyncio.as_completed(asked))).status == 429
    assert (await ask("view")).status == 200
    os.kill(reader, signal.SIGKILL)
    statuses = sorted(each.status for each in await asyncio.gather(*asked))
    assert statuses == [200] * (journals.MAX_QUESTIONS - 1) + [429, 503]


@pytest.mark.slow
async def test_a_csv_and_a_report_are_made_and_leave_nothing_behind(ask, tmp_path):
    response = await ask("journal/csv", **TEST)
    rows = list(csv.DictReader(io.StringIO(response.said)))
    assert (len(rows), rows[0]["cell_id"]) == (1000, "B-17")
    assert response.content_disposition.filename == "out_..__x_ _b__ü-a.csv"
    response = await ask("journal/report", **TEST)
    assert (response.content_type, "&lt;b&gt;&amp;ü" in response.said) == ("text/html", True)
    assert response.headers["Content-Security-Policy"].startswith("sandbox")
    await asyncio.to_thread(wait_until, lambda: not any((tmp_path / "scratch").iterdir()))


@pytest.mark.slow
async def test_files_are_made_one_at_a_time_and_not_for_a_client_that_has_gone(ask, tmp_path):
    asked = [asyncio.create_task(ask("journal/report", **TEST)) for _ in range(journals.MAX_FILES + 1)]
    assert (await next(asyncio.as_completed(asked))).status == 429
    (maker,) = await asyncio.to_thread(wait_until, lambda: children("in_background"))
    os.kill(maker, signal.SIGSTOP)  # so that only the dashboard can end it
    assert (await ask("journal/samples", **TEST)).status == 200
    for each in asked:
        each.cancel()
    await asyncio.to_thread(wait_until, lambda: not children("in_background"))
    await asyncio.to_thread(wait_until, lambda: not any((tmp_path / "scratch").iterdir()))
    assert (await ask("journal/csv", **TEST)).status == 200


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_RECORDS", 999, "about 1,000 records"), ("MAX_FILE_BYTES", 50_000, "too large"), ("MAKE_S", 0, "took over")],
)
async def test_a_file_past_a_limit_is_refused_with_a_cure(ask, monkeypatch, limit, value, cause):
    monkeypatch.setattr(journals, limit, value)
    response = await ask("journal/csv", **TEST)
    assert (response.ok, cause in response.said, "rig's host" in response.said) == (False, True, True)


def config_with(folder, mqtt):
    folder.mkdir()
    (folder / "rig.toml").write_text(
        f'rig = "r"\nmqtt = {{{mqtt}}}\n[channels.a]\ncell = "lg-hg2"\ndevice.profile = "simulator"\n'
    )
    return load_config(folder / "rig.toml")


def test_the_broker_and_its_login_come_from_the_config_unless_given(tmp_path):
    def settings(broker, given, *configs):
        found = broker_settings(broker, given, list(configs))
        return found.host, found.port, found.username, found.password_file, found.password_env, found.tls

    own = config_with(tmp_path / "a", 'host = "lab", port = 7, username = "r", password_file = "secret", tls = true')
    assert settings(None, {}) == ("127.0.0.1", 1883, None, None, None, False)
    assert settings(None, {}, own) == settings("LAB:7", {}, own) == ("lab", 7, "r", tmp_path / "a/secret", None, True)
    assert settings(None, {"password_env": "P"}, own) == ("lab", 7, "r", None, "P", True)
    assert settings(None, {"username": "v"}, own) == ("lab", 7, "v", None, None, True)
    assert settings("other", {}, own) == ("other", 1883, None, None, None, False)
    with pytest.raises(InputError, match=r"different brokers.*--broker"):
        settings(None, {}, own, config_with(tmp_path / "b", "embedded = true"))
    neighbour = config_with(tmp_path / "c", 'host = "lab", port = 7, username = "s", tls = true')
    with pytest.raises(InputError, match=r"different logins.*--username"):
        settings(None, {}, own, neighbour)
    assert settings(None, {"username": "v"}, own, neighbour)[2] == "v"

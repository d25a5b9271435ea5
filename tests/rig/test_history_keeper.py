"""The retained history, as a subscriber that comes later finds it."""

import asyncio

import numpy as np
import pytest

from bms_daemon.history import cache, track
from bms_daemon.history.past import History, Past
from bms_daemon.history.samples import TIME, merge
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.links import history as history_keeper
from support.histories import START_UNIX_S, add_to_journal, cycling
from support.mosquitto import Mosquitto
from support.rig import Puppet, running
from support.service import Subscriber, eventually, query_journal


@pytest.fixture(autouse=True)
def quick_rounds(monkeypatch):
    monkeypatch.setattr(history_keeper, "TICK_S", 0.05)
    monkeypatch.setattr(history_keeper, "SHORTEST_ROUND_S", 0.05)


def rig_on(broker, folder):
    return running(folder, Puppet(), top={"mqtt": {"port": broker.port}}, period_s=0.05)


async def retained(broker):
    with Subscriber(broker.port) as late:
        await eventually(lambda: late.texts("history") and late.texts("recent"))
    return [Past.of(History.model_validate_json(late.texts(leaf)[-1])) for leaf in ("history", "recent")]


async def test_every_record_and_event_is_there_once_after_both_daemon_and_broker_restart(
    tmp_path, mosquitto, monkeypatch
):
    monkeypatch.setattr(track, "HISTORY_PERIOD_S", 0.3)
    async with rig_on(mosquitto, tmp_path) as first:
        await eventually(lambda: (cached := cache.load(tmp_path / "state", "a")) and cached.history.record)
        monkeypatch.setattr(track, "HISTORY_PERIOD_S", 900)
        await first.obey("new_cell")
        await asyncio.sleep(0.2)
    mosquitto.kill()
    mosquitto.start()
    async with rig_on(mosquitto, tmp_path) as second:
        await retained(mosquitto)
        await second.obey("new_cell")
    history, recent = await retained(mosquitto)
    journalled = [time for (time,) in query_journal(tmp_path, "SELECT time_unix_s FROM records")]
    assert merge(history.samples, recent.samples)[:, TIME] == pytest.approx(journalled, abs=1e-3, rel=0)
    assert [*history.events, *recent.events] == [*first.events, *second.events] != []
    assert (recent.record or history.record) == second.records[-1]


async def test_a_journal_that_cannot_be_read_stops_nothing_and_is_tried_again_at_the_next_start(
    tmp_path, mosquitto, monkeypatch, caplog
):
    add_to_journal(tmp_path / "state", cycling(START_UNIX_S + np.arange(10.0)))
    monkeypatch.setattr(history_keeper.sys, "executable", str(tmp_path / "missing"))
    async with rig_on(mosquitto, tmp_path):
        await retained(mosquitto)
    assert "reaches back only to this start" in caplog.text
    assert cache.load(tmp_path / "state", "a") is None


async def test_an_endless_rebuild_holds_up_no_sample_or_stop_and_replaces_no_history(tmp_path, mosquitto, monkeypatch):
    add_to_journal(tmp_path / "state", cycling(START_UNIX_S + np.arange(10.0)))
    (tmp_path / "slow").write_text("#!/bin/sh\nexec cat\n")
    (tmp_path / "slow").chmod(0o700)
    monkeypatch.setattr(history_keeper.sys, "executable", str(tmp_path / "slow"))
    with Subscriber(mosquitto.port) as seen:
        async with rig_on(mosquitto, tmp_path):
            await eventually(lambda: any(each["record"] and each["is_rebuilding"] for each in seen.payloads("recent")))
    assert seen.texts("history") == []


async def test_a_channel_that_is_removed_loses_its_history_and_has_it_again_when_it_comes_back(tmp_path, mosquitto):
    top = {"mqtt": {"port": mosquitto.port}, "journal": {"commit_period_s": 0.01}}

    def config_with(name):
        channel = {"cell": "lg-hg2", "period_s": 0.05, "device": {"profile": "puppet"}}
        return parse_config({"rig": "rig", "channels": {name: channel}} | top, tmp_path / "rig.toml")

    def latest():
        return dict(seen.messages[:]).get("bms/rig/a/history")

    with Subscriber(mosquitto.port) as seen:
        async with running(tmp_path, Puppet(), top=top, period_s=0.05) as watched:
            await eventually(lambda: latest() and watched.records)
            await watched.rig.reload(config_with("b"))
            await eventually(lambda: latest() == "" and seen.payloads("state")[-1]["seq"] > 3)
            await watched.rig.reload(config_with("a"))
            past = Past.of(History.model_validate_json(await eventually(latest)))
    assert past.samples[0, TIME] == pytest.approx(watched.records[0].time_unix_s, abs=1e-3, rel=0)


@pytest.mark.slow
async def test_an_acl_that_lists_only_the_first_releases_topics_raises_no_event(tmp_path):
    leaves = ("availability", "info", "state", "backfill", "event", "command", "reply")
    topics = ["bms/rig/status", "bms/rig/health", *(f"bms/rig/a/{leaf}" for leaf in leaves)]
    (tmp_path / "acl").write_text("topic read #\n" + "".join(f"topic readwrite {topic}\n" for topic in topics))
    settings = f"allow_anonymous true\nacl_file {tmp_path / 'acl'}"
    with Mosquitto(tmp_path / "broker", settings) as broker, Subscriber(broker.port) as seen:
        async with rig_on(broker, tmp_path) as rig:
            await asyncio.sleep(4)
    assert (rig.messages("broker_drops"), seen.texts("history", "recent")) == ([], [])
    assert seen.payloads("health")[-1]["broker_disconnects"] == 0

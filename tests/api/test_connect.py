"""`connect`, the page that shows it, and a backup, on a daemon that runs as a user runs it."""

import asyncio
import contextlib
import json
import re
import signal
import threading
import time
from itertools import islice, pairwise

import numpy as np
import pytest

from bms_daemon import DataWarning, InputError, RefusedError, RunError, connect, load_cell, open_journal
from bms_daemon.mqtt import feed
from bms_drivers import DeviceError
from support import ROOT, free_port, is_listening, run, started, wait_until
from support.log_files import csv
from support.made_logs import made_log, pulses
from support.rig import Puppet, running
from support.service import Subscriber

CONFIG = """
rig = "rig"
mqtt = {{ embedded = {embedded}, port = {port} }}
channels.cell1 = {{ cell = "lg-hg2", period_s = 0.02, control = true, device.profile = "simulator" }}
channels.watched = {{ cell = "lg-hg2", period_s = 0.02, device.profile = "simulator" }}
"""


@contextlib.contextmanager
def daemon_in(folder, port=None):
    is_embedded, port = not port, port or free_port()
    (config := folder / "rig.toml").write_text(CONFIG.format(embedded=json.dumps(is_embedded), port=port))

    def is_up():
        with contextlib.suppress(RunError), connect(config) as rig:
            return next(rig.records("cell1"))

    with started("bms-daemon", "run", config) as process:
        wait_until(lambda: is_listening(port), 120)  # an MQTT client binds a free port, which might be this one
        wait_until(is_up, 120)
        yield config, process


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    with daemon_in(tmp_path_factory.mktemp("rig")) as (path, _):
        yield path


@pytest.mark.slow
def test_the_pages_examples_run(config, monkeypatch, capsys):
    monkeypatch.chdir(config.parent)
    cell = load_cell("lg-hg2")
    log = made_log(cell, pulses(cell, 10), dt_s=20)
    columns = {"time_s": log.time_s, "current": 1000 * log.current_a, "voltage_v": log.voltage_v}
    config.with_name("export.csv").write_text(csv(columns))
    names = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(block, names)
        if "connect(" in block:
            wait_until(lambda: open_journal(config).tests(name="pulse")[0].status == "done")
    assert "pulse done ['New clamps']" in capsys.readouterr().out
    assert names["results"].steps["discharge_ah"].sum() == pytest.approx(2 * cell.capacity_ah / 3600, rel=0.1)
    assert names["estimates"]["soc"][-1] == pytest.approx(0, abs=0.03)
    assert load_cell("b017.toml").capacity_ah == pytest.approx(cell.capacity_ah, rel=0.02)
    assert len(names["checked"]) == len(names["frame"]) == len(names["records"])
    assert names["frame"]["voltage_v"].tolist() == names["records"]["voltage_v"].to_list()


async def test_it_works_inside_a_running_loop_and_loses_nothing_between_two_nexts(config):
    with connect(str(config)) as rig:
        assert rig.channels == ["cell1", "watched"]
        records = rig.records("cell1")
        first = next(records)
        assert rig.send("cell1", "set_current", current_a=np.float32(1.5)).ok
        time.sleep(0.5)
        assert (rig.info("cell1").activity, rig.info("watched").control) == ("current", False)
        rig.send("cell1", "stop")
        taken = [first, *islice(records, 40)]
        assert {later.seq - earlier.seq for earlier, later in pairwise(taken)} == {1}
        assert 1.5 in {record.set_point_a for record in taken}
    assert list(records) == []


def test_a_refusal_and_a_mistake_are_told_apart(config):
    with connect(config) as rig:
        with pytest.raises(RefusedError, match="set_current was refused: this channel only reads") as refusal:
            rig.send("watched", "set_current", current_a=1)
        assert not refusal.value.reply.ok
        for channel, command, fields, message in [
            ("cell2", "pause", {}, "no channel 'cell2'. Give one of cell1, watched"),
            ("cell1", "set_current", {"amps": 1}, "current_a: missing"),
            ("cell1", "set_current", {"current_a": {1}}, "cannot be a set"),
            ("cell1", "start_procedure", {"steps": ["Rest for 1 s"] * 2000}, "larger than the limit"),
        ]:
            with pytest.raises(InputError, match=message):
                rig.send(channel, command, **fields)


def test_a_note_and_a_correction_reach_a_read_only_channel_from_the_shell(config):
    with connect(config) as rig:
        rig.send("watched", "begin_test", test="watch", cell_id="wrong")
        for command in (["note", "text=1e3"], ["set_cell_id", "cell_id=007"]):
            run("bms-daemon", "send", config, "watched", *command, check=True)
        rig.send("watched", "note", text="🔋" * 2000)
    for journal in map(open_journal, (config, config.with_name("state"))):
        (test,) = wait_until(lambda: [each for each in journal.tests(cell_id="007") if len(each.notes) == 2])  # noqa: B023
        assert (test.status, [note.text for note in test.notes]) == ("running", ["1e3", "🔋" * 2000])
        assert set(journal.records(test)["cell_id"]) == {"007"}


def test_a_reader_that_falls_too_far_behind_is_told_after_what_was_kept(config, monkeypatch):
    monkeypatch.setattr(feed, "MAX_WAITING_BYTES", 10_000)
    with connect(config) as rig:
        records, kept = rig.records("cell1"), []
        wait_until(lambda: not client_threads())
        with pytest.raises(RunError, match=r"were waiting to be read.*open_journal"):
            kept.extend(records)
    assert 5 < len(kept) == kept[-1].seq - kept[0].seq + 1 < 20


def client_threads():
    return [thread for thread in threading.enumerate() if thread.name == "bms-daemon client"]


def test_a_stream_that_is_left_lets_go_of_its_connection(config):
    rig = connect(config)
    for _ in rig.records("cell1"):
        assert client_threads()
        break
    wait_until(lambda: not client_threads(), 5)


@pytest.mark.slow
def test_a_frozen_daemon_and_a_killed_one_end_the_wait(tmp_path, mosquitto):
    with daemon_in(tmp_path, mosquitto.port) as (config, process), connect(config) as rig:
        records = rig.records("watched", timeout_s=0.5)
        process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(RunError, match=r"no record from rig/watched in 0\.5 s"):
                list(records)
        finally:
            process.send_signal(signal.SIGCONT)
        assert next(records).voltage_v > 3
        process.kill()
        for call in (lambda: list(records), lambda: rig.info("cell1"), lambda: connect(config)):
            with pytest.raises(RunError, match="is offline: its daemon has ended"):
                call()
    mosquitto.kill()
    with pytest.raises(RunError, match="no broker at"):
        connect(config)


@pytest.mark.slow
async def test_rare_records_are_awaited_and_a_silent_device_is_not(tmp_path, mosquitto):
    (config := tmp_path / "rig.toml").write_text(
        f'rig = "rig"\nmqtt.port = {mosquitto.port}\nchannels.a = {{ cell = "lg-hg2", device.profile = "simulator" }}'
    )
    top = {"mqtt": {"port": mosquitto.port}}
    async with running(tmp_path, Puppet(), top=top, period_s=60) as daemon:
        with await asyncio.to_thread(connect, config) as rig, Subscriber(mosquitto.port) as other:
            records = await asyncio.to_thread(rig.records, "a", timeout_s=2.5)
            waiting = asyncio.create_task(asyncio.to_thread(lambda: [*islice(filter(lambda r: r.seq, records), 2)]))
            await asyncio.sleep(3)
            with pytest.warns(DataWarning, match=r"2 record\(s\) before seq 4"):
                for seq in (1, None, 1, 4):
                    payload = daemon.records[0].model_copy(update={"seq": seq}).to_json() if seq else b"junk"
                    other.client.publish("bms/rig/a/state", payload, qos=1)
                assert [record.seq for record in await waiting] == [1, 4]
    puppet = Puppet()
    puppet.reading = DeviceError("unplugged")
    async with running(tmp_path, puppet, top=top, period_s=0.05):
        await asyncio.sleep(0.5)
        with pytest.raises(RunError, match=r"It is offline: .*unplugged"):
            await asyncio.to_thread(lambda: next(rig.records("a", timeout_s=2.5)))


@pytest.mark.slow
def test_a_daemon_starts_from_the_backup_of_a_running_one(config, tmp_path):
    with connect(config) as rig:
        rig.send("cell1", "start_procedure", steps="Discharge at 1 A for 1 hour", test="long")
        soc = next(rig.records("cell1")).soc
        run("bms-daemon", "backup", config, "--out", tmp_path / "state", check=True)
        assert rig.info("cell1").activity == "running"
        rig.send("cell1", "stop")
    assert {path.name for path in (tmp_path / "state").iterdir()} - {"history", "guard.log"} == {
        *("journal.sqlite3", "interlock.json", "paused.cell1")
    }
    with daemon_in(tmp_path) as (restored, _), connect(restored) as rig:
        with pytest.raises(RefusedError, match="state_dir is a backup of"):
            rig.send("cell1", "resume")
        rig.send("cell1", "reset")
        rig.send("cell1", "resume")
        record = next(record for record in islice(rig.records("cell1"), 100) if record.step)
        assert (record.test, record.soc) == ("long", pytest.approx(soc, abs=0.02))

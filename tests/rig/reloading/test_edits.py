"""What a reload does with each kind of edit, judged at the instruments' terminals."""

import asyncio
import json
import threading

import pytest

from bms_daemon import load_cell
from bms_daemon.cell import save_cell
from bms_daemon.core.errors import InputError, RunError
from support.edited_rig import controlled, edited_rig
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")

DISCHARGE = ["Discharge at 1 A for 1 hour"]
BUSY = controlled(1, procedure=DISCHARGE)


async def test_a_new_channel_is_switched_off_first_and_the_others_are_left_alone(tmp_path):
    async with edited_rig(tmp_path, a=BUSY, b=controlled(2)) as lab:
        lab.instruments[3].press(True)
        events = len(lab.events["a"])
        changes = await lab.reload(c=controlled(3), a=BUSY)
        assert changes.lines() == ["c: added", "b: removed", "1 other channel(s) left alone."]
        assert (lab.instruments[3].on, lab.messages("c", "trip"), list(lab.rig.config.channels)) == (False, [], [*"ca"])
        await lab.obey("c", "set_current", current_a=2)
        assert (lab.instruments[3].current_a, lab.records["b"][-1].time_s) == (2, pytest.approx(3, abs=1.1))
        with pytest.raises(InputError, match="no channel 'b'"):
            await lab.obey("b", "stop")
        assert (await lab.reload(c=controlled(3), a=BUSY)).lines() == ["Nothing has changed."]
        assert (lab.instruments[1].on, len(lab.instruments[1].switched_on_s), len(lab.events["a"])) == (True, 1, events)
        assert [each.time_s for each in lab.records["a"]] == pytest.approx(range(len(lab.records["a"])), abs=0.01)


@pytest.mark.parametrize(
    ("top", "channel", "cause"),
    [
        ({}, controlled(3, perod_s=1), "channels.c.perod_s: unknown key"),
        ({}, controlled(3, cell="gone.toml"), "channels.c.cell: .*No such file"),
        ({}, controlled(3, device={"profile": "sim-modbus"}), "channels.c.device.port: missing"),
        ({}, controlled(3, procedure=["Discharge at 900 A for 1 hour"]), "channels.c.procedure"),
        ({}, controlled(1), "channels.c: a controls this output already"),
        ({"rig": "other", "state_dir": "elsewhere"}, controlled(3), "rig, state_dir: cannot change while"),
        ({"mqtt": {"port": 1}, "journal": {}, "home_assistant": {}}, controlled(3), "mqtt, journal, home_assistant: "),
        ({"alerts": {"urls_file": "gone.txt"}}, controlled(3), "alerts.urls_file"),
    ],
)
async def test_a_bad_config_changes_nothing(tmp_path, top, channel, cause):
    async with edited_rig(tmp_path, a=BUSY, b=controlled(2)) as lab:
        config, events = lab.rig.config, sum(map(len, lab.events.values()))
        with pytest.raises(InputError, match=f"(?s){cause}.*Nothing was changed"):
            await lab.reload(top, a=BUSY, c=channel)
        await asyncio.sleep(3)
        assert (lab.rig.config, sum(map(len, lab.events.values())), lab.instruments[1].on) == (config, events, True)
        assert len(lab.records["a"]) == len(lab.records["b"])


async def test_a_fault_in_a_driver_ends_no_test(tmp_path):
    async with edited_rig(tmp_path, a=BUSY) as lab:
        with pytest.raises(RunError, match="ValueError"):
            await lab.reload(a=BUSY, b=controlled("not a number"))
        await lab.rig.wait(2)
        assert lab.instruments[1].on


async def test_a_channel_in_use_is_refused_and_a_paused_one_keeps_its_place(tmp_path):
    steps = ["Rest for 1 second", "Discharge at 1 A for 100 seconds"]
    before, after = controlled(1, procedure=steps), controlled(1, procedure=steps, period_s=0.5)
    async with edited_rig(tmp_path, a=before, b=controlled(2), c=controlled(3)) as lab:
        await lab.obey("b", "set_current", current_a=1)
        await asyncio.sleep(30)
        with pytest.raises(InputError, match=r"a: it would be changed \(period_s\).*pause.*\n.*b: .*removed.*stop"):
            await lab.reload(a=after, c=controlled(3))
        await lab.obey("a", "pause")
        lab.instruments[2].is_linked = False
        assert not (await lab.rig.command("b", {"command": "stop"})).ok
        with pytest.raises(InputError, match=r"b: .*not yet known to be off"):
            await lab.reload(a=after, c=controlled(3))
        lab.instruments[2].is_linked = True
        await asyncio.sleep(1)
        with pytest.raises(InputError, match=r"a: .*cannot go on without control"):
            await lab.reload(a=controlled(1) | {"control": False}, c=controlled(3))
        last = lab.records["a"][-1]
        assert (await lab.reload(a=after, c=controlled(3))).notes == ["a: step list waits for resume, in step 2."]
        assert not lab.instruments[1].on
        first = lab.records["a"][last.seq + 1]
        assert (first.soc, first.soc_sigma) == pytest.approx((last.soc, last.soc_sigma), abs=1e-3)
        await lab.obey("a", "resume")
        await asyncio.sleep(100)
        assert lab.instruments[1].charge_as == pytest.approx(100, abs=2)
        assert len(lab.messages("a", "procedure_done")) == 1


async def test_a_changed_channel_goes_on_with_its_test(tmp_path):
    async with edited_rig(tmp_path, a=BUSY, b=controlled(2, control=False)) as lab:
        for command in ("begin_test", "end_test", "begin_test"):
            await lab.obey("b", command, **{"test": "soak"} if command == "begin_test" else {})
        with pytest.raises(InputError, match=r"b: .*recording the test soak-2\. Send end_test"):
            await lab.reload(a=BUSY)
        await lab.obey("a", "pause")
        await lab.reload(a=BUSY | {"period_s": 0.5}, b=controlled(2, control=False, period_s=0.5))
        assert lab.records["b"][-1].test == "soak-2"
        await lab.obey("a", "resume")
        await lab.obey("b", "end_test")
        await lab.obey("b", "begin_test", test="soak")
    assert query_journal(tmp_path, "SELECT name FROM tests WHERE channel = 'b'") == [
        ("soak",),
        ("soak-2",),
        ("soak-3",),
    ]
    assert len({record.test for record in lab.records["a"]} - {None}) == len(lab.messages("a", "test_started")) == 1


async def test_a_wrong_port_can_be_mended(tmp_path):
    async with edited_rig(tmp_path, a=BUSY) as lab:
        lab.instruments[9].is_linked = False
        assert "b: the output is not yet known to be off" in (await lab.reload(a=BUSY, b=controlled(9))).warnings[0]
        changes = await lab.reload(a=BUSY, b=controlled(2))
        assert changes.warnings == ["b: its earlier instrument never answered. See that it is off."]
        await lab.obey("b", "set_current", current_a=1)


@pytest.mark.parametrize(
    "edits",
    [
        [{"b": controlled(2, period_s=0.5)}],
        [{}, {"b": controlled(2)}],
        [{"c": controlled(2)}],
        [{}, {"c": controlled(2)}],
        [{"b": controlled(3)}],
        [{"b": controlled(2, control=False)}, {"b": controlled(2)}],
        [{"b": controlled(3)}, {}, {"c": controlled(2)}],
    ],
    ids=["changed", "added again", "renamed", "renamed later", "moved", "read-only", "moved, then replaced"],
)
async def test_no_edit_sheds_a_trip(tmp_path, edits):
    async with edited_rig(tmp_path, a=BUSY, b=controlled(2)) as lab:
        lab.instruments[2].spikes = [{"voltage_v": 4.4}] * 3
        await asyncio.sleep(6)
        for channels in edits:
            changes = await lab.reload(a=BUSY, **channels)
        (name,) = edits[-1]
        assert changes.notes[0].startswith(f"{name}: still tripped (")
        assert "tripped" in (await lab.rig.command(name, {"command": "set_current", "current_a": 1})).error
        await lab.obey(name, "reset")
        await lab.obey(name, "set_current", current_a=1)
        lab.instruments[1].spikes = [{"voltage_v": 4.4}] * 3  # and one that was left alone still has its memory
        await asyncio.sleep(6)
    memories = json.loads((tmp_path / "state/interlock.json").read_text())["memories"]
    trips = {each["channel"]: bool(each["trip"]) for each in memories}
    assert (trips["a"], trips[name]) == (True, False)


async def test_a_channel_of_an_earlier_run_comes_back_with_its_state(tmp_path):
    async with edited_rig(tmp_path, a=controlled(1), b=controlled(2)) as lab:
        await lab.obey("b", "set_soc", soc=0.7, soc_sigma=1e-4)
    async with edited_rig(tmp_path, a=controlled(1)) as later:
        await later.reload(a=controlled(1), b=controlled(2))
    assert later.records["b"][0].soc == pytest.approx(lab.records["b"][-1].soc, abs=0.01)
    assert later.records["b"][0].time_s >= lab.records["b"][-1].time_s


async def test_an_edited_file_changes_its_channels_and_a_comment_does_not(tmp_path):
    cell = load_cell("lg-hg2")
    save_cell(cell, tmp_path / "cell.toml")
    (tmp_path / "test.toml").write_text('steps = ["Follow drive.csv"]')
    (tmp_path / "drive.csv").write_text("time_s,current_a\n0,1\n1,1\n")
    channels = {"a": controlled(1, cell="cell.toml"), "b": controlled(2, procedures={"own": "test.toml"})}
    async with edited_rig(tmp_path, **channels) as lab:
        for name in ("cell.toml", "test.toml"):
            (tmp_path / name).write_text("# checked\n" + (tmp_path / name).read_text())
        assert (await lab.reload(**channels)).changed == {}
        save_cell(cell.model_copy(update={"capacity_ah": 2.9}), tmp_path / "cell.toml")
        (tmp_path / "drive.csv").write_text("time_s,current_a\n0,2\n1,2\n")
        assert (await lab.reload(**channels)).changed == {"a": ["cell file"], "b": ["procedure file"]}
        assert len(lab.messages("a", "state_carried_over")) == 1
    assert query_journal(tmp_path, "SELECT count(*) - 1 - max(seq) FROM records GROUP BY channel") == [(0,), (0,)]


async def test_reloads_take_turns_and_outlast_their_callers(tmp_path):
    async with edited_rig(tmp_path, a=BUSY) as lab:
        lab.write(a=BUSY, b=controlled(2))
        first = asyncio.create_task(lab.rig.reload())
        await asyncio.sleep(0)
        first.cancel()
        assert [each.added for each in await asyncio.gather(lab.rig.reload(), lab.rig.reload())] == [[], []]
        await asyncio.sleep(2)
        assert (len(lab.messages("b", "reloaded")), len(lab.records["b"]) > 1) == (1, True)


async def test_stop_and_status_are_answered_while_the_files_are_read(tmp_path):
    async with edited_rig(tmp_path, a=BUSY) as lab:
        requests, go_on = lab.rig, threading.Event()
        make, lab.instruments.default_factory = lab.instruments.default_factory, lambda: go_on.wait(30) and make()
        lab.write(a=BUSY, b=controlled(2, procedure=DISCHARGE))
        reloading = asyncio.create_task(lab.rig.reload())
        await asyncio.sleep(0)
        assert list((await requests.answer({"rig": "rig", "command": "status"}))["channels"]) == ["a"]
        assert await requests.answer({"rig": "rig", "command": "off"}) == {"problems": {"a": None}}
        go_on.set()
        assert (await reloading).notes == ["b: step list waits for resume, in step 1."]
        await asyncio.sleep(5)
        assert not lab.instruments[2].switched_on_s


@pytest.mark.parametrize("after_s", [0, 0.1, 0.3, 0.5, 2])
async def test_an_end_in_the_middle_leaves_every_output_off_and_every_trip_kept(tmp_path, after_s):
    edited = {"a": BUSY, "renamed": controlled(2), "c": controlled(3, procedure=DISCHARGE)}
    async with edited_rig(tmp_path, a=BUSY, b=controlled(2)) as lab:
        lab.instruments[2].spikes = [{"voltage_v": 4.4}] * 3
        await asyncio.sleep(6)
        lab.instruments[2].latency_s = lab.instruments[3].latency_s = 0.2
        lab.write(**edited)
        reloading = asyncio.create_task(lab.rig.reload())
        await asyncio.sleep(after_s)
    (outcome,) = await asyncio.gather(reloading, return_exceptions=True)
    assert isinstance(outcome, RunError) or after_s > 0.3
    async with edited_rig(tmp_path, **edited) as lab:
        assert lab.messages("renamed", "still_tripped")

import shutil
from asyncio import sleep

import pytest

from bms_daemon import load_cell
from bms_daemon.cell import save_cell
from bms_drivers import InputError
from support.rig import Puppet, WallClock, running
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")


async def test_a_killed_daemon_carries_on_from_its_last_record(tmp_path):
    """The files as they are in mid-run are what a kill leaves."""
    channel = {"filter": "coulomb", "initial_soc": 0.9, "clock": WallClock()}
    top = {"journal": {"commit_period_s": 0.1}}
    async with running(tmp_path / "killed", Puppet(-100.0), top=top, **channel) as first:
        await sleep(7.5)
        shutil.copytree(tmp_path / "killed", tmp_path / "restarted")
    async with running(tmp_path / "restarted", Puppet(), **channel) as second:
        pass
    assert first.records[-1].soc > 0.965
    assert second.records[0].soc == pytest.approx(first.records[-1].soc, abs=0.005)
    assert second.records[0].time_s == pytest.approx(7.52)
    assert (second.records[0].seq, second.records[0].boot != first.records[0].boot) == (0, True)


async def test_identified_parameters_survive_and_sigma_widens_with_the_gap(tmp_path):
    device = {"profile": "simulator", "plant": {"resistance_factor": 1.5}}
    async with running(tmp_path / "0", device=device, clock=WallClock()) as first:
        await sleep(600)
    last, sigmas = first.records[-1], []
    assert last.r0_ohm > 1.15 * first.records[0].r0_ohm
    for gap_s in (1, 3600, 86_400):
        shutil.copytree(tmp_path / "0", tmp_path / str(gap_s))
        await sleep(gap_s)
        async with running(tmp_path / str(gap_s), Puppet(voltage_v=None), clock=WallClock()) as again:
            sigmas.append(again.records[0].soc_sigma)
        if gap_s == 1:
            assert again.records[0].r0_ohm == pytest.approx(last.r0_ohm, rel=0.05)
            assert again.records[0].soc == pytest.approx(last.soc, abs=0.001)
    assert 0.99 * last.soc_sigma < sigmas[0] < sigmas[1] <= sigmas[2]
    assert sigmas[2] > 3 * last.soc_sigma


async def test_a_trip_survives_a_restart_and_a_changed_cell_file(tmp_path):
    cell = load_cell("lg-hg2")
    save_cell(cell, tmp_path / "cell.toml")
    async with running(tmp_path, Puppet(voltage_v=2.6), control=True, cell="cell.toml"):
        await sleep(3)
    save_cell(cell.replace(capacity_ah=5.0), tmp_path / "cell.toml")
    async with running(tmp_path, Puppet(voltage_v=4.1), control=True, cell="cell.toml") as rig:
        assert "min_cell_v" in await rig.refusal("set_current", current_a=1.0)
        assert rig.messages("state_set_aside")
        assert rig.records[0].soc > 0.8
    assert query_journal(tmp_path, "SELECT count(*) FROM retired_states") == [(1,)]
    assert query_journal(tmp_path, "SELECT count(*) FROM records") == [(5,)]


@pytest.mark.parametrize("change", [{"capacity_ah": 3.0}, {"filter": "ekf"}])
async def test_the_soc_is_carried_over_a_change_of_model_or_filter(tmp_path, change):
    async with running(tmp_path, Puppet(), clock=WallClock()) as first:
        await sleep(30)
    async with running(tmp_path, Puppet(voltage_v=None), clock=WallClock(), **change) as again:
        assert again.messages("state_carried_over")
    last, first = first.records[-1], again.records[0]
    assert (first.soc, first.soc_sigma) == pytest.approx((last.soc, last.soc_sigma), rel=0.01)


async def test_the_saved_soc_wins_until_initial_soc_is_changed(tmp_path):
    starts = []
    for initial_soc in (0.9, 0.9, 0.5):
        async with running(tmp_path, Puppet(), filter="coulomb", initial_soc=initial_soc, control=True) as rig:
            starts.append(rig.records[0].soc)
            await rig.obey("set_soc", soc=0.3)
    assert starts == pytest.approx([0.9, 0.3, 0.5])


async def test_a_damaged_state_is_set_aside_and_a_newer_one_refused(tmp_path):
    async with running(tmp_path, Puppet()):
        pass
    query_journal(tmp_path, "UPDATE states SET state = substr(state, 1, 99)")
    async with running(tmp_path, Puppet()) as rig:
        assert "damaged" in rig.messages("state_set_aside")[0]
    query_journal(tmp_path, "UPDATE states SET state = json_set(state, '$.version', 99)")
    with pytest.raises(InputError, match="Upgrade"):
        async with running(tmp_path, Puppet()):
            pass
    assert query_journal(tmp_path, "SELECT json_extract(state, '$.version') FROM states") == [(99,)]


async def test_an_interrupted_procedure_waits_for_resume_and_a_finished_one_is_not_repeated(tmp_path):
    channel = {"control": True, "procedure": ["Rest for 5 seconds", "Discharge at 1 A for 20 seconds"]}
    async with running(tmp_path, Puppet(), **channel):
        await sleep(12)
    device = Puppet()
    async with running(tmp_path, device, **channel) as rig:
        await sleep(100)
        assert device.calls == ["off"]
        assert rig.infos[-1].activity == "paused"
        await rig.obey("resume")
        await sleep(20)
        assert [record.step_index for record in rig.records if record.step] == [1] * 14
        assert rig.messages("procedure_done")
    device = Puppet()
    async with running(tmp_path, device, **channel) as rig:
        await sleep(10)
        assert device.calls == ["off"]


async def test_a_second_daemon_is_refused_and_touches_nothing(tmp_path):
    async with running(tmp_path, Puppet()):
        device = Puppet()
        with pytest.raises(InputError, match="in use by another daemon"):
            async with running(tmp_path, device, control=True):
                pass
        assert device.calls == []


@pytest.mark.parametrize("control", [False, True])
async def test_a_new_cell_is_estimated_as_if_the_old_one_had_never_been(tmp_path, control):
    async def readings(rig, voltage_v):
        device.show(voltage_v=voltage_v)
        await sleep(30)
        return rig.records[-1]

    device = Puppet(voltage_v=3.6)
    async with running(tmp_path / "fresh", device) as rig:
        fresh = await readings(rig, 3.6)
    device = Puppet(current_a=0.0, voltage_v=4.1)
    async with running(tmp_path, device, control=control, initial_soc=0.95) as rig:
        await readings(rig, 4.1)
        if control:
            await rig.obey("set_current", current_a=0.0)
            assert "Send stop first" in await rig.refusal("new_cell")
            await rig.obey("stop")
        await rig.obey("new_cell", soc=0.3)
        assert (await readings(rig, None)).soc == pytest.approx(0.3, abs=0.001)
        device.show(voltage_v=3.6)
        await rig.obey("new_cell")
    async with running(tmp_path, device, control=control, initial_soc=0.95) as rig:
        swapped = await readings(rig, 3.6)
    assert (swapped.soc, swapped.capacity_sigma_ah) == pytest.approx((fresh.soc, fresh.capacity_sigma_ah), rel=0.01)

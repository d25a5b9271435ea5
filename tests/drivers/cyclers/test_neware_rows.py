"""Neware's logged rows are each given once, and old ones never pass for fresh."""

import contextlib

import pytest

from bms_drivers import DeviceError
from bms_drivers.cyclers.readings import AwaitingRowError, Bookmark, LiveValue, LoggedRow
from support.cyclers import HandCycler, all_new


def log_rows(cycler, count, seconds=1.0, **values):
    for _ in range(count):
        cycler.tick(seconds, **values)


async def rows_of(device):
    return [each for each in await all_new(device) if isinstance(each, LoggedRow)]


async def test_every_row_comes_in_full_precision_across_steps_and_pages_and_after_the_end(lab):
    cycler, _, device = await lab.connect("neware", {"log_period_s": 0.01})
    rows, currents_a = await rows_of(device), [0.000295051 * (number // 7 % 3 - 1) for number in range(1200)]
    for current_a in currents_a:
        cycler.tick(0.25, demand_a=current_a)
    cycler.tick(output_on=False)
    rows += await rows_of(device)
    assert [row.current_a for row in rows] == [1, *currents_a]
    assert [row.time_s for row in rows] == [100 + number / 4 for number in range(1201)]
    assert all(row.follows_on and row.age_s is None for row in rows[1:])


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize(("is_running", "numbers"), [(True, [50]), (False, [])])
async def test_a_first_start_takes_only_the_last_row_of_a_running_test(lab, resumes, is_running, numbers):
    cycler, _, device = await lab.connect("neware")
    log_rows(cycler, 50)
    cycler.batteries[0].output_on = is_running
    if resumes:
        device.resume(None)
    assert [row.row for row in await rows_of(device)] == numbers


async def test_a_test_that_has_just_begun_is_taken_from_its_start(lab):
    cycler, _, device = await lab.connect("neware")
    log_rows(cycler, 2, output_on=False)
    log_rows(cycler, 5, output_on=True)
    device.resume(None)
    assert [row.row for row in await rows_of(device)] == [1, 2, 3, 4, 5]


async def test_a_bookmark_brings_the_missed_rows_with_their_age(lab):
    cycler, wire, device = await lab.connect("neware")
    log_rows(cycler, 3)
    (last,) = await rows_of(device)
    await lab.restart()
    log_rows(cycler, 4, 60.0, demand_a=-1.0)
    device = lab.device("neware", wire.port)
    device.resume(Bookmark(last.test, last.row, last.time_s))
    rows = await rows_of(device)
    assert [(row.row, row.time_s, row.follows_on) for row in rows] == [(4 + n, 163 + 60 * n, True) for n in range(4)]
    assert [row.age_s for row in rows[:3]] == pytest.approx([180, 120, 60], abs=2)
    assert [(row.age_s is None, row.temperature_c) for row in rows] == [(False, None)] * 3 + [(True, 23)]


@pytest.mark.parametrize(("resumes", "numbers"), [(True, [4, 5, 6, 7]), (False, [7])])
async def test_the_rows_of_a_long_outage_are_old_and_those_skipped_are_counted(
    lab, resumes, numbers, monkeypatch, caplog
):
    monkeypatch.setattr("bms_drivers.cyclers.neware_rows.MAX_BACKLOG_ROWS", 3)
    cycler, wire, device = await lab.connect("neware")
    if resumes:
        device.resume(None)
    await rows_of(device)
    log_rows(cycler, 6)
    wire.tamper_once(lambda reply: wire.hang_up())
    with pytest.raises(DeviceError, match="closed"):
        await device.read()
    monkeypatch.setattr("bms_drivers.cyclers.neware.ABSENCE_S", -1.0)
    first = await device.read()
    monkeypatch.setattr("bms_drivers.cyclers.neware.ABSENCE_S", 30.0)
    rows = [each for each in [first, *await all_new(device)] if isinstance(each, LoggedRow)]
    assert [(row.row, row.age_s is None) for row in rows] == [(number, number == 7) for number in numbers]
    assert not rows[0].follows_on
    assert f"skipped {6 - len(numbers)} rows" in caplog.text


async def test_between_slow_rows_each_refresh_is_a_live_value_but_no_sample_comes_twice(lab):
    cycler, _, device = await lab.connect("neware", {"log_period_s": 60, "refresh_s": 5})
    cycler.tick(0)
    kinds = [type(each) for each in await all_new(device)]
    for _ in range(24):
        cycler.tick(2.5)
        kinds += [type(each) for each in await all_new(device)]
    assert kinds == [LoggedRow, *[LiveValue] * 11, LoggedRow]
    with pytest.raises(AwaitingRowError):
        await device.read()


async def test_channels_are_matched_by_position_where_bts_names_the_wrong_unit(lab):
    wire = await lab.wire(cycler := HandCycler("neware", 2))
    cycler.batteries[1].output_on = False
    wire.tamper = lambda reply: reply.replace(b'dev="27-21-1-', b'dev="27-21-7-')
    devices = [lab.device("neware", wire.port, number) for number in (2, 1)]
    assert [len(await all_new(device)) for device in devices] == [0, 1]


async def test_a_stop_that_the_stale_live_values_do_not_show_yet_counts_as_done(lab, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.channel.READ_BACK_PAUSES_S", (0, 0))
    cycler, wire, device = await lab.connect("neware")
    wire.tamper = lambda reply: reply.replace(b'workstatus="stop"', b'workstatus="working"')
    await device.output.switch_off()
    assert not cycler.batteries[0].output_on


async def test_a_temperature_of_zero_is_no_probe_unless_it_was_approached(lab):
    cycler, _, device = await lab.connect("neware")
    temperatures_c = []
    for temperature_c in (0.0, 25.0, 0.0, 0.1, 0.0, -0.1):
        cycler.tick(temperature_c=temperature_c)
        temperatures_c.append((await device.read()).temperature_c)
    assert temperatures_c == [None, 25, None, 0.1, 0, -0.1]


async def test_on_a_large_cycler_a_download_fetches_the_rows_of_two_polls(lab, monkeypatch):
    monkeypatch.setattr("bms_drivers.cyclers.neware.DOWNLOADS_PER_POLL", 1)
    cycler, wire, device = await lab.connect("neware", period_s=0.1)
    lab.device("neware", wire.port, 2)
    readings = []
    for _ in range(7):
        cycler.tick()
        with contextlib.suppress(AwaitingRowError):
            readings.append(await device.read())
            if readings[-1].row > 1:
                readings.append(await device.read())
    assert [each.row for each in readings] == [1, 2, 3, 4, 5, 6, 7]
    assert sum(b"<download" in request for request in wire.requests) == 4


@pytest.mark.parametrize(
    ("old", "new", "cause"), [(b"<data ", b"<none ", "does not give it"), (b" testid=", b" none=", "how many rows")]
)
async def test_rows_that_bts_withholds_are_a_fault_and_come_later(lab, old, new, cause):
    cycler, wire, device = await lab.connect("neware")
    await rows_of(device)
    log_rows(cycler, 2)
    wire.tamper = lambda reply: reply.replace(old, new)
    with pytest.raises(DeviceError, match=cause):
        await all_new(device)
    wire.tamper = lambda reply: reply
    assert [row.row for row in await rows_of(device)] == [2, 3]


async def test_a_count_of_nothing_while_bts_starts_does_not_lose_the_bookmark(lab):
    cycler, wire, device = await lab.connect("neware")
    log_rows(cycler, 7)
    device.resume(Bookmark(1, 5, 105.0))
    wire.tamper = lambda reply: reply.replace(b'count="7"', b'count="0"')
    assert await rows_of(device) == []
    wire.tamper = lambda reply: reply
    assert [row.row for row in await rows_of(device)] == [6, 7]

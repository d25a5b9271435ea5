"""A period thins the records, and nothing else."""

from asyncio import sleep
from itertools import groupby, pairwise

import pytest

from support.instrument import Instrument
from support.rig import WallClock, killed, running
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")

SIMULATOR = {"profile": "simulator", "plant": {"initial_soc": 0.95}}
CYCLE = [
    "Discharge at 1C until 2.8 V",
    "Rest for 1 hour",
    "Charge at C/2 until 4.2 V",
    "Hold at 4.2 V until C/25",
    "Rest for 1 hour",
    "Discharge at 5 W for 30 minutes",
]
LONG = "Discharge at 2 A for 2 hours (1 hour period)"


def by_step(records):
    """Each step's charge as a reader of the log would sum it, and its first and last record."""
    driven = (pair for pair in pairwise(records) if pair[1].step)
    steps = [list(pairs) for _, pairs in groupby(driven, lambda pair: pair[1].step_index)]
    return [
        (sum(now.current_a * (now.time_s - was.time_s) for was, now in pairs) / 3600, pairs[0][1], pairs[-1][1])
        for pairs in steps
    ]


@pytest.mark.slow
async def test_a_minute_on_polls_of_a_second_leaves_a_twentieth_of_the_journal_and_the_same_test(tmp_path):
    runs = []
    for name, period in (("all", ""), ("thin", " (1 minute period)")):
        (folder := tmp_path / name).mkdir()
        async with running(folder, control=True, device=SIMULATOR) as rig:
            await rig.obey("start_procedure", steps=[step + period for step in CYCLE])
            for _ in range(3000):
                await sleep(0 if rig.messages("procedure_done") else 10)
        runs.append((by_step(rig.records), (folder / "state/journal.sqlite3").stat().st_size))
        assert [record.seq for record in rig.records] == [*range(len(rig.records))]
    (steps, size), (thin_steps, thin_size) = runs
    assert thin_size < size / 20
    assert len(steps) == len(CYCLE)
    for (charge_ah, *edges), (thin_ah, *thin_edges) in zip(steps, thin_steps, strict=True):
        assert thin_ah == pytest.approx(charge_ah, rel=1e-6)
        for edge, thin in zip(edges, thin_edges, strict=True):
            names = ("time_s", "current_a", "voltage_v", "soc", "step_ah", "step_wh")
            assert [getattr(thin, name) for name in names] == pytest.approx([getattr(edge, name) for name in names])


@pytest.mark.parametrize(("period", "change_v"), [("1 hour", 0.056), ("1 hour or 5 mV", 0.005)])
async def test_a_change_of_voltage_gives_a_record(tmp_path, period, change_v):
    table = {"period": period, "steps": ["Discharge at 3 A for 10 minutes"]}
    async with running(tmp_path, Instrument(), control=True, procedure=table) as rig:
        await sleep(610)
    records = [record for record in rig.records if record.step]
    assert sum(record.polls for record in records) == 600
    falls_v = [was.voltage_v - now.voltage_v for was, now in pairwise(records[:-2])]
    assert len(falls_v) > 0.16 / change_v
    assert falls_v == pytest.approx([change_v] * len(falls_v), abs=0.0004)


async def test_a_limit_acts_at_once_and_the_samples_before_it_are_kept(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=[LONG]) as rig:
        await sleep(100)
        assert rig.infos[-1].stale_after_s == 3603
        supply.temperature_c = 90
        await sleep(2.1)
        assert (supply.on, rig.infos[-1].stale_after_s) == (False, 3)
    assert [record.temperature_c for record in rig.records if record.step] == [25, 25, 90, 90]
    assert by_step(rig.records)[0][0] * 3600 == pytest.approx(supply.charge_as, abs=0.1)


async def test_a_clean_stop_loses_no_charge(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=[LONG]):
        await sleep(100)
    (found,) = query_journal(tmp_path, "SELECT sum(polls), max(step_ah) * 3600 FROM records")
    assert found == pytest.approx((99, 198))


async def test_a_kill_between_records_loses_neither_the_soc_nor_what_the_step_has_moved(tmp_path):
    supply, options = Instrument(), {"control": True, "filter": "coulomb", "initial_soc": 0.8, "procedure": [LONG]}
    options["clock"] = WallClock()
    async with killed(tmp_path, supply, top={"journal": {}}, **options):
        await sleep(190)
    async with running(tmp_path, supply, **options) as rig:
        await rig.obey("resume")
        await sleep(3)
    (polls, records, numbers), _ = query_journal(
        tmp_path, "SELECT sum(polls), count(*), max(seq) + 1 FROM records GROUP BY boot ORDER BY min(id)"
    )
    assert (180 <= polls < 190, records) == (True, numbers)
    assert rig.records[0].soc == pytest.approx(0.8 - 380 / 3600 / 2.7809, abs=0.0025)
    assert rig.records[-1].step_ah * 3600 == pytest.approx(supply.charge_as, abs=2)

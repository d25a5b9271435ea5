"""Results by block, from journals that the real service wrote."""

import json
import re
from asyncio import sleep
from dataclasses import replace
from unittest.mock import patch

import polars as pl
import pytest
from pytest import approx

from bms_daemon.results import analyse
from bms_drivers import DeviceError
from support.cycling import Cycler
from support.journals import in_virtual_time, invoke, journal_log, simulated, until, until_done
from support.rig import WallClock

FILL = '"Charge at 1.2 A until 4.15 V", "Hold at 4.15 V until 0.1 A", "Rest for 1 minute"'
EMPTY = "Discharge at 1.2 A until < 2.8 V (1 minute or 100 mV period)"
LIFE = f"""
version = 3
repeat = 9
until = "check below 70%"

[[steps]]
name = "rpt"
steps = [
    {{ name = "check", steps = [{FILL}, "Discharge at 0.6 A until 2.8 V (1 minute period)"] }},
    {{ steps = [{FILL}] }},
    {{ name = "pulses", repeat = 4, steps = [
        "Discharge at 1.2 A until 20% of check", "Rest for 1 minute",
        "Discharge at 1.2 A for 15 seconds", "Rest for 15 seconds",
    ] }},
    {{ steps = ["Discharge at 1.2 A until 2.8 V"] }},
]

[[steps]]
name = "cycling"
repeat = 2
period = "1 minute"
steps = [{FILL}, "{EMPTY}"]
"""
CHECKS = f'version = 3\nrepeat = 4\n[[steps]]\nname = "check"\nsteps = [{FILL}, "{EMPTY}", "Rest for 1 minute"]'
USUAL_NOTES = ("Steps are the log's own", "Cycles are numbered", "A cycle was taken", "A current of up to")


def assert_agrees(blocks, messages):
    """With the daemon's `block_done` events, to their last digit."""
    said = [re.match(r"(.+), pass (\d+)(?:: (\S+) Ah, (\S+) %)?", message).groups() for message in messages]
    found = {row[:2]: row[2:] for row in blocks.select("block", "pass", "capacity_ah", "retention").iter_rows()}
    assert len(blocks) == len(said)
    for name, number, capacity_ah, percent in said:
        wanted = (approx(float(capacity_ah), abs=6e-5), approx(float(percent) / 100, abs=6e-4)) if capacity_ah else None
        assert found[name, int(number)] == (wanted or (None, None)), (name, number)


def unusual(results):
    return [*results.warnings, *(note for note in results.notes if not note.startswith(USUAL_NOTES))]


async def start(rig, folder, text, **fields):
    (folder / "test.toml").write_text(text)
    await rig.obey("start_procedure", procedure="test.toml", **fields)


async def into(rig, text, path, seconds=200):
    await until(lambda: (rig.records[-1].step, rig.records[-1].block_path) == (text, path))
    await sleep(seconds)


@pytest.fixture(scope="module")
def life(tmp_path_factory):
    """The cell loses a fifth of its capacity in each block of cycles."""
    folder = tmp_path_factory.mktemp("life")
    losses = [{"kind": "capacity_loss", "at_s": at_s, "share": 0.2} for at_s in (6000, 13_000)]

    async def run():
        async with simulated(folder, period_s=5, faults=losses) as rig:
            await start(rig, folder, LIFE, test="life", cell_id="=B17")
            await until_done(rig)
        return rig

    return folder, in_virtual_time(run())


def test_each_pass_has_the_capacity_that_the_daemon_reported(life):
    folder, rig = life
    results = analyse(journal_log(folder))
    assert_agrees(results.blocks, rig.messages("block_done"))
    assert results.blocks["block"].to_list() == [*["rpt", "check", "pulses", "cycling"] * 2, "rpt", "check"]
    checks = results.blocks.filter(block="check")
    assert checks["retention"].to_list() == approx([1, 0.8, 0.64], abs=0.015)
    assert checks["cycles_before"].to_list() == [0, 2, 4]
    assert results.steps.filter(pl.col("step_name").str.contains("0.6 A"))["block"].to_list() == ["check"] * 3
    assert unusual(results) == [] and not results.blocks["gap"].any() and results.cycles["retention"].count() == 4


@pytest.mark.parametrize("kind", ["csv", "bdf.csv", "parquet"])
def test_an_export_gives_the_same_as_the_journal(life, tmp_path, kind):
    config = life[0] / "rig.toml"
    invoke("export", config, "--test", "life", "--out", tmp_path / f"a.{kind}")
    printed = invoke("results", config, tmp_path / f"a.{kind}", "--test", "life", "--out-dir", tmp_path).stdout
    assert len(re.findall(r"^check +3 +4 +0\.1\d+ +6\d\.\d\d ", printed, re.MULTILINE)) == 2
    for table in ("blocks", "steps"):
        own, exported = (pl.read_csv(path) for path in sorted(tmp_path.glob(f"*.{table}.csv")))
        if kind == "bdf.csv":  # its time begins at 0
            times = pl.col("^(start|end)_s$") - pl.col("start_s").first()
            own, exported = (each.with_columns(times).with_columns(pl.col(float).round(9)) for each in (own, exported))
        assert own.equals(exported) and own["cell_id"][-1] == "'=B17"


def test_a_part_of_a_test_says_where_its_retention_starts(life, tmp_path):
    invoke("export", life[0] / "rig.toml", "--out", path := tmp_path / "a.parquet")
    whole = pl.read_parquet(path)
    whole.slice(whole["block_capacity_ah"].is_not_null().arg_max() + 1).write_parquet(path)
    results = analyse(path)
    assert results.blocks.filter(block="check")["retention"].to_list() == [1, approx(0.8, abs=0.01)]
    assert any("retention of check is counted from pass 2" in note for note in results.notes)


def test_a_string_whose_cells_were_not_measured_has_its_capacities(life, tmp_path):
    invoke("export", life[0] / "rig.toml", "--out", path := tmp_path / "a.parquet")
    pl.read_parquet(path).with_columns(pl.col("voltage_v") * 7).write_parquet(path)
    assert_agrees(analyse(path).blocks, life[1].messages("block_done"))


def test_a_pulses_soc_is_counted_against_the_faded_cell(life):
    results = analyse(journal_log(life[0]))
    for number, held_ah in enumerate(results.blocks.filter(block="check")["capacity_ah"][:2], 1):
        pulses = results.pulses.filter(pl.col("pass") == number)
        assert pulses["held_ah"].to_list() == approx([held_ah] * 4, rel=0.005)
        assert pulses["soc"].to_list() == approx([0.8 - n * (0.2 + 0.005 / held_ah) for n in range(4)], abs=0.025)


def test_the_report_plots_retention_and_each_pass_of_the_pulses(life, tmp_path):
    Cycler(0.1).rest().cycles(2).table().write_csv(other := tmp_path / "other.csv")
    invoke("results", life[0] / "rig.toml", other, "--test", "life", "--report", path := tmp_path / "r.html")
    figures = map(json.loads, re.findall(r'application/json">(.*?)</script>', path.read_text()))
    names = {
        tuple(figure["layout"][axis]["title"]["text"] for axis in ("yaxis", "xaxis")): [
            t["name"] for t in figure["data"]
        ]
        for figure in figures
    }
    assert names["Retention by block, %", "Cycles done"] == ["rpt, check", "cycling"]
    assert names["Retention of check, %", "Cycles done"] == ["life (=B17)"]
    by_soc = "Resistance after 10 s, mΩ", "SOC, % (pulses: Discharge at 1.2 A for 15 seconds)"
    assert names[by_soc] == ["pass 1", "pass 2 (2 cycles)"]


def test_a_log_without_blocks_gets_the_headings_alone(tmp_path):
    Cycler(0.1).rest().cycles(1).table().write_csv(tmp_path / "a.csv")
    assert "Block" not in invoke("results", tmp_path / "a.csv", "--out-dir", tmp_path).stdout
    (headings,) = (tmp_path / "a.blocks.csv").read_text().splitlines()
    assert headings.startswith("block,pass,capacity_ah,retention,")


@pytest.mark.usefixtures("virtual_time")
async def test_a_discharge_is_summed_across_a_pause_an_edit_and_a_restart(tmp_path):
    clock = WallClock()
    async with simulated(tmp_path, period_s=5, clock=clock) as first:
        await start(first, tmp_path, CHECKS.replace("repeat = 4", "repeat = 3"))
        await into(first, EMPTY, "check#2")
        await first.obey("pause")
        await sleep(100)
        (tmp_path / "test.toml").write_text(
            CHECKS.replace("repeat = 4", "repeat = 3").replace('["', '["Rest for 9 s", "')
        )
        await first.obey("resume")
        await into(first, EMPTY, "check#3")
    await sleep(500)
    async with simulated(tmp_path, period_s=5, clock=clock, initial_soc=0.75) as second:
        await second.obey("resume")
        await until_done(second)
    blocks = analyse(journal_log(tmp_path)).blocks
    assert_agrees(blocks, first.messages("block_done") + second.messages("block_done"))
    assert blocks["retention"].to_list() == approx([1, 1, 1], abs=0.03)
    assert blocks["gap"].to_list() == [False, False, True]


@pytest.mark.usefixtures("virtual_time")
async def test_a_skip_or_a_goto_leaves_no_capacity_and_no_false_warning(tmp_path):
    async with simulated(tmp_path, period_s=5) as rig:
        await start(rig, tmp_path, CHECKS)
        await into(rig, EMPTY, "check#2", 800)  # nearly all of it
        await rig.obey("skip")
        await into(rig, EMPTY, "check#3")
        await rig.obey("goto", block="check")
        await until_done(rig)
    results = analyse(journal_log(tmp_path))
    assert_agrees(results.blocks, rig.messages("block_done"))
    assert results.blocks["capacity_ah"].is_null().to_list() == [False, True, True, False, False]
    assert unusual(results) == [] and not results.steps["gap"].any()
    assert results.cycles.row(1, named=True)["remark"] == "discharge is unfinished"


@pytest.mark.usefixtures("virtual_time")
async def test_a_tripped_discharge_has_no_capacity_and_tests_are_kept_apart(tmp_path):
    faults = [{"kind": "voltage_step", "at_s": 600, "duration_s": 60, "change_v": -1.5}]
    async with simulated(tmp_path, period_s=5, faults=faults) as rig:
        await start(rig, tmp_path, CHECKS.replace("repeat = 4", "repeat = 2"), test="first")
        await until(lambda: rig.messages("trip"))
        await sleep(100)
        for command in ("reset", "skip", "resume"):
            await rig.obey(command)
        await until_done(rig)
        await start(rig, tmp_path, CHECKS.replace("repeat = 4", "").replace("2.8 V", "3.5 V"), test="second")
        await until_done(rig, 2)
    blocks = analyse(journal_log(tmp_path)).blocks
    assert blocks.select("test", "pass", "retention").rows() == [("first", 1, None), ("first", 2, 1), ("second", 1, 1)]
    assert_agrees(blocks.filter(test="first"), rig.messages("block_done")[:2])
    assert_agrees(blocks.filter(test="second"), rig.messages("block_done")[2:])


@pytest.mark.usefixtures("virtual_time")
async def test_pulses_that_until_ends_are_counted_against_their_own_discharge(tmp_path):
    blocks = [("down", "Discharge", 2.8), ("up", "Charge", 4.15)]
    text = f"version = 3\n[[steps]]\nsteps = [{FILL}]\n" + "".join(
        f'[[steps]]\nname = "{name}"\nrepeat = 30\nuntil = "{end_v} V"\n'
        f'steps = ["{verb} at 1.2 A for 150 seconds", "Rest for 1 minute"]\n[[steps]]\nsteps = ["Rest for 1 minute"]\n'
        for name, verb, end_v in blocks
    )
    async with simulated(tmp_path, period_s=5) as rig:
        await start(rig, tmp_path, text)
        await until_done(rig)
    results = analyse(journal_log(tmp_path))
    assert_agrees(results.blocks, rig.messages("block_done"))
    shares = [n * 0.05 / 0.272 for n in range(6)]
    assert results.pulses["soc"].to_list() == approx([*(1 - share for share in shares), *shares], abs=0.01)
    assert unusual(results) == [] and not results.cycles["remark"].str.contains("unfinished").any()


@pytest.mark.usefixtures("virtual_time")
@pytest.mark.parametrize("period", ["", 'period = "1 minute"\n'])
@pytest.mark.parametrize(
    ("step", "mishap"),
    [(5, "skip"), (5, "silence"), (5, "spike"), (2, "goto"), (2, "skip"), (4, "silence")],
)
@pytest.mark.slow
async def test_no_lesser_discharge_stands_in_for_one_that_was_upset(tmp_path, step, mishap, period):
    steps = [
        "Charge at 1.2 A for 1 minute",
        "Discharge at 1.2 A until 2.8 V",
        "Charge at 1.2 A until 4.15 V",
        "Hold at 4.15 V for 1 minute",
        "Discharge at 1.2 A for 60 seconds",
        "Discharge at 1.2 A until 2.8 V",
        "Discharge at 0.2 A until 2.8 V",
    ]
    text = f'{period}repeat = 3\nuntil = "check below 80%"\n[[steps]]\nname = "check"\nsteps = {json.dumps(steps)}'
    async with simulated(tmp_path, period_s=5, initial_soc=0.05) as rig:
        await start(rig, tmp_path, text)
        await until(lambda: rig.records[-1].step_index == len(steps) + step)
        await sleep(20)
        if mishap in ("skip", "goto"):
            await rig.obey(mishap, **{"block": "check"} if mishap == "goto" else {})
        else:
            await upset(rig, mishap)
        await until_done(rig)
    blocks = analyse(journal_log(tmp_path)).blocks
    assert_agrees(blocks, rig.messages("block_done"))
    assert "It has measured nothing" in rig.messages("block_done")[1]
    assert blocks["retention"].to_list()[:3] == [1, None, approx(1, abs=0.02)]


async def upset(rig, mishap):
    async def silence(*_):
        raise DeviceError("no reply")

    device = rig.rig._channels["a"].device
    read = device.read

    async def spike():
        device.read = read
        return replace(await read(), current_a=40.0)

    if mishap == "spike":
        device.read = spike
        return
    with patch.object(device, "read", silence), patch.object(device.output, "switch_off", silence):
        await sleep(60)
    await sleep(20)
    await rig.obey("reset")
    await rig.obey("resume")

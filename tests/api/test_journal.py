"""`open_journal`, and the commands that call it: filters, notes and a corrected cell id."""

import json
from asyncio import sleep
from datetime import UTC, date, datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from bms_daemon import InputError, open_journal, replay
from bms_daemon.cli.main import app
from support.instrument import Instrument
from support.rig import Puppet, WallClock, running

pytestmark = pytest.mark.usefixtures("virtual_time")

CHANNEL = '[channels.{}]\ncell = "lg-hg2"\ndevice.profile = "simulator"\n'
CYCLE = "Discharge at 1 A for 60 s; Charge at 1 A for 60 s"
DAY_S = 86_400


@pytest.fixture
def config(tmp_path):
    (tmp_path / "rig.toml").write_text('rig = "rig"\n' + CHANNEL.format("a") + CHANNEL.format("b"))
    return tmp_path / "rig.toml"


def cli(command, *arguments):
    return CliRunner().invoke(app, [command, *map(str, arguments)], catch_exceptions=False).stdout


async def mark_test(config, clock, channel, **names):
    async with running(config.parent, Puppet(1.0), name=channel, clock=clock) as rig:
        await rig.obey("begin_test", **names)
        await sleep(10)
        await rig.obey("end_test")
    await sleep(DAY_S)


async def test_tests_are_chosen_by_cell_channel_and_time(config):
    assert open_journal(config).tests() == []
    clock = WallClock()
    for channel, name, cell_id in (("a", "one", 17), ("b", "two", 17), ("a", "two", "B")):
        await mark_test(config, clock, channel, test=name, cell_id=cell_id)
    journal = open_journal(str(config))
    first, second, third = journal.tests()
    for filters, expected in [
        ({"cell_id": 17}, [first, second]),
        ({"cell_id": "17", "channel": "a"}, [first]),
        ({"name": "two"}, [second, third]),
        ({"cell_id": "1"}, []),
        ({"since": second.start_unix_s + 5}, [second, third]),
        ({"until": second.start_unix_s}, [first]),
        ({"since": datetime.fromtimestamp(first.end_unix_s + 1, UTC), "until": third.start_unix_s - 1}, [second]),
        ({"since": date.fromtimestamp(third.start_unix_s)}, [third]),
    ]:
        assert journal.tests(**filters) == expected
        flags = [f"--{key.replace('name', 'test').replace('_', '-')}={value}" for key, value in filters.items()]
        listed = json.loads(cli("tests", config, "--json", *flags))
        assert [each["start_unix_s"] for each in listed] == [each.start_unix_s for each in expected]
    assert "No test fits" in cli("tests", config, "--cell-id", "C")

    for call, message in [
        (lambda: journal.records(), "give `test=`, or choose with `channel=` among a, b"),
        (lambda: journal.records(test="two"), "`test=`: 'two' ran on b, a. Choose one with `channel=`"),
        (lambda: journal.results(test="onee"), r"Is it 'one'\? `tests\(\)` lists them"),
        (lambda: journal.tests(channel="c"), "no channel 'c'. Give one of a, b"),
        (lambda: journal.tests(since="soon"), 'since="soon": this is not a time'),
        (lambda: journal.tests(since=2, until=1), "`since=` is later than `until=`"),
        (lambda: journal.log(first, until=0), "Widen `since=` and `until=`"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.raises(InputError, match=r"--test: 'two' ran on b, a\. Choose one with --channel"):
        cli("export", config, "--test", "two", "--out", config.with_name("x.csv"))

    cli("export", config, "--test", "two", "--channel", "b", "--out", config.with_name("x.parquet"))
    for source in (config, config.with_name("state"), str(config.with_name("state") / "journal.sqlite3")):
        opened = open_journal(source)
        assert (opened.channels, opened.tests()) == (["a", "b"], [first, second, third])
        assert_frame_equal(opened.records(second), pl.read_parquet(config.with_name("x.parquet")))
        assert opened.results(test="one").steps["discharge_ah"].sum() == pytest.approx(9 / 3600)
    assert replay(journal.log(first), "lg-hg2")["soc"][-1] == pytest.approx(journal.records(first)["soc"][-1], abs=0.02)


async def test_a_test_that_was_listed_while_it_ran_stops_at_its_end(config):
    async with running(config.parent, Puppet(1.0)) as rig:
        await rig.obey("begin_test")
        await sleep(5)
    journal = open_journal(config)
    (test,) = journal.tests()
    async with running(config.parent, Puppet(1.0)) as rig:
        await rig.obey("end_test")
        await sleep(20)
    assert (test.status, journal.records(test)["test"].null_count()) == ("unfinished", 0)
    assert len(journal.records(channel="a")) > len(journal.records(test)) + 19


async def test_a_corrected_cell_id_holds_for_the_whole_test_however_it_is_read(config):
    folder, right = config.parent, "=B'017?"
    async with running(folder, Instrument(), control=True, clock=WallClock()) as rig:
        await rig.obey("start_procedure", steps=CYCLE, test="earlier", cell_id="B-071")
        await sleep(130)
        await rig.obey("start_procedure", steps=CYCLE, repeat=3, test="life")
        for cell_id in ("B-170", right):
            await sleep(150)
            await rig.obey("set_cell_id", cell_id=cell_id)
        await sleep(70)
    assert {record.cell_id for record in rig.records if record.test == "life"} == {"B-071", "B-170", right}
    journal = open_journal(config)
    assert [(test.cell_id, test.outcome) for test in journal.tests()] == [("B-071", "done"), (right, "done")]
    by_channel = journal.records(channel="a").drop_nulls("test").select("test", "cell_id").unique(maintain_order=True)
    assert by_channel.rows() == [("earlier", "B-071"), ("life", right)]
    early = journal.records("life", until=journal.tests()[1].start_unix_s + 5)
    assert early["cell_id"].to_list() == [right] * 5
    results = journal.results("life")
    assert results.cycles.select("cycle", "cell_id").rows() == [(1, right), (2, right), (3, right)]
    assert len(results.steps.filter(pl.col("charge_ah") + pl.col("discharge_ah") > 0)) == 6
    assert journal.log(channel="a", id=right).labels["test"].drop_nulls().unique().to_list() == ["life"]

    cli("export", config, "--test", "life", "--out", folder / "life.csv")
    cli("results", config, "--test", "life", "--out-dir", folder)
    for name in ("life.csv", "life.cycles.csv"):
        assert set(pl.read_csv(folder / name)["cell_id"]) == {f"'{right}"}


async def test_a_correction_outlasts_a_restart_and_spares_a_later_cell(config):
    async with running(config.parent, Puppet(1.0), cell_id="wrong") as rig:  # it only reads
        await rig.obey("begin_test", test="t")
        await sleep(5)
        await rig.obey("set_cell_id", cell_id="right")
    for configured in ("wrong", "another"):
        async with running(config.parent, Puppet(1.0), cell_id=configured):
            await sleep(5)
    journal = open_journal(config)
    assert journal.records("t")["cell_id"].rle().to_list() == [
        {"len": 11, "value": "right"},
        {"len": 6, "value": "another"},
    ]
    assert [len(journal.tests(cell_id=each)) for each in ("wrong", "right", "another")] == [0, 1, 1]


@pytest.mark.parametrize("control", [False, True])
async def test_notes_are_listed_with_their_test_and_stay_text(config, control):
    clock, texts = WallClock(), ["Tightened the clamp", "=1+1\nred \x1b[31m\x9b\u202e"]
    async with running(config.parent, Puppet(), control=control, clock=clock) as rig:
        await rig.obey("note", text="before any test")
        await rig.obey("begin_test", test="noted")
        times_s = []
        for text in texts:
            await sleep(100)
            times_s.append(clock.unix_s())
            await rig.obey("note", text=text)
        await rig.obey("end_test")
        await rig.obey("begin_test", test="plain")
    noted, plain = open_journal(config).tests()
    assert (list(noted.notes), plain.notes) == (list(zip(times_s, texts, strict=True)), ())
    assert json.loads(cli("tests", config, "--json"))[0]["notes"][1] == {"time_unix_s": times_s[1], "text": texts[1]}
    lines = cli("tests", config).splitlines()
    assert lines[2] == f"    {datetime.fromtimestamp(times_s[0]):%Y-%m-%d %H:%M}  Tightened the clamp"
    assert (len(lines), "=1+1 red" in lines[3], all(map(str.isprintable, lines))) == (5, True, True)

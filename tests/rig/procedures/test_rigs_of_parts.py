"""A load, a supply and a chamber, each behind its emulator."""

import asyncio
import tomllib

import numpy as np
import pytest

from bms_daemon import load_cell
from bms_daemon.estimation import simulate
from bms_drivers import InputError
from support import ROOT, run

EXAMPLE = (ROOT / "config/load-supply-chamber.toml").read_text()
NEAR = "Rest until the cell is within 1 degC of the chamber"


def example(**channel):
    config = tomllib.loads(EXAMPLE)
    config["channels"]["cell1"] |= {"procedure": None} | channel
    return config


def two_channels(**second):
    table = {"cell": "lg-hg2", "period_s": 10, "control": True, "chamber": "oven", "device": {"profile": "simulator"}}
    return example() | {"channels": {"a": table, "b": table | second}}


def branches(bench):
    return [bench._bench._emulation.leads["channels", "cell1", role] for role in ("device", "charge_device")]


async def test_a_load_and_a_supply_cycle_a_cell_and_are_never_on_together(bms_bench):
    await bms_bench.start(example(), emulate=True)
    steps = ["Discharge at 2 A for 10 seconds", "Charge at 1 A for 10 seconds", "Rest for 6 seconds"]
    assert (await bms_bench.command("start_procedure", steps=steps, repeat=3)).ok
    await bms_bench.run(90)
    currents_a = [record.current_a for record in bms_bench.records() if record.step]
    assert currents_a == pytest.approx(3 * (5 * [2] + 5 * [-1] + 3 * [0]), abs=0.03)
    assert [(each.overlaps, each.output_on) for each in branches(bms_bench)] == [(0, False)] * 2
    assert (bms_bench.events("trip"), bms_bench.record().temperature_c) == ([], 25)


@pytest.mark.parametrize(("side", "on"), [(0, True), (1, False)], ids=["the idle load on", "the supply off"])
async def test_a_hand_at_either_panel_trips_both_off(bms_bench, side, on):
    await bms_bench.start(example(), emulate=True)
    steps = ["Charge at 1 A for 12 seconds", "Discharge at 2 A for 1 hour"]
    assert (await bms_bench.command("start_procedure", steps=steps)).ok
    await bms_bench.run(7)
    branches(bms_bench)[side].set_output(on)
    await bms_bench.run(20)
    assert (len(bms_bench.events("trip")), [each.output_on for each in branches(bms_bench)]) == (1, [False, False])


async def test_a_lost_supply_does_not_keep_the_load_on(bms_bench):
    await bms_bench.start(example(), emulate=True)
    assert (await bms_bench.command("set_current", current_a=2.0)).ok
    bms_bench.inject("link_silence", device="charge_device")
    await bms_bench.run(15)
    assert "charge_device" in bms_bench.events("trip")[0].message
    assert not bms_bench.truth().output_on
    bms_bench.inject("clear")
    await bms_bench.run(5)


@pytest.mark.slow
async def test_a_shared_chamber_moves_only_when_all_its_channels_ask_for_the_same(bms_bench):
    async def start(channel, temperature_c):
        await bms_bench.command("stop", channel)
        steps = [f"Set chamber to {temperature_c} degC", NEAR, "Discharge at 1 A for 1 minute"]
        assert (await bms_bench.command("start_procedure", channel, steps=steps)).ok
        await bms_bench.run(600)

    await bms_bench.start(two_channels())
    await start("a", 10)
    assert bms_bench.events("chamber_waiting", "a")[0].message.endswith(": b.")
    await start("b", 40)
    await bms_bench.command("pause", "a")
    await start("b", 10)
    assert bms_bench.truth("a").temperature_c == 25
    assert (await bms_bench.command("resume", "a")).ok
    await bms_bench.run(3600)
    for channel in "ab":
        first = next(record for record in bms_bench.records(channel) if record.current_a > 0.5)
        assert first.temperature_c == pytest.approx(10.9, abs=0.3)
        assert bms_bench.events("procedure_done", channel)


@pytest.mark.parametrize(
    ("second", "step", "cause"),
    [
        ({"chamber": None}, "Set chamber to 10 degC", "has no chamber"),
        ({"chamber": None}, NEAR, "has no chamber"),
        ({}, "Set chamber to 50 degC", "max_c = 45"),
        ({"limits": {"min_temperature_c": 0}}, "Set chamber to -10 °C", "min_temperature_c"),
        ({}, "Discharge at 1 A until the cell is within 1 degC of the chamber", "only a rest"),
    ],
)
async def test_a_chamber_step_that_cannot_be_served_is_refused(bms_bench, second, step, cause):
    await bms_bench.start(two_channels(**second))
    assert cause in (await bms_bench.command("start_procedure", "b", steps=["Rest for 1 minute", step])).error


@pytest.mark.slow
async def test_a_rest_does_not_end_at_a_temperature_that_was_set_at_the_panel(bms_bench):
    await bms_bench.start(two_channels(chamber=None))
    steps = ["Set chamber to 10 degC", NEAR, "Discharge at 1 A for 1 minute"]
    assert (await bms_bench.command("start_procedure", "a", steps=steps)).ok
    await bms_bench.run(60)
    panel = next(iter(bms_bench._bench.rig._chambers.values())).device
    await panel.set_temperature(25)
    await bms_bench.run(1800)
    assert len(bms_bench.events("step_done", "a")) == 1
    assert "asked for 10" in bms_bench.events("chamber_waiting", "a")[0].message
    await panel.set_temperature(10)
    await bms_bench.run(3600)
    assert bms_bench.events("procedure_done", "a")


async def test_one_chamber_under_two_names_is_refused(bms_bench):
    config = two_channels(chamber="fridge")
    config["chambers"]["fridge"] = config["chambers"]["oven"]
    with pytest.raises(InputError, match=r"chambers\.fridge: this is oven again"):
        await bms_bench.start(config)


async def test_an_unknown_chamber_is_refused(bms_bench):
    with pytest.raises(InputError, match=r"channels\.b\.chamber"):
        await bms_bench.start(two_channels(chamber="fridge"))


@pytest.mark.soak
@pytest.mark.slow
async def test_the_rig_characterises_a_cell_at_two_temperatures_and_fit_recovers_it(bms_bench, tmp_path, soak):
    """The short form has a quicker procedure than `characterise`."""
    quick = [
        "Charge at 1C until 4.2 V",
        "Hold at 4.2 V until C/25",
        {"repeat": 5, "steps": ["Rest for 4 minutes", "Discharge at 1C for 15 minutes or until 2.8 V"]},
    ]
    test = [{"procedure": "characterise"}] if soak else quick
    steps = [step for value in (25, 10) for step in (f"Set chamber to {value} degC", NEAR, *test)]
    config = example(period_s=10 if soak else 30, procedure=steps) | {"journal": {"commit_period_s": 3600}}
    await bms_bench.start(config, emulate=True)
    for _ in range(50 * 4):
        await bms_bench.run(0 if bms_bench.events("procedure_done") else 900)
    assert (bms_bench.events("trip"), len(bms_bench.events("procedure_done"))) == ([], 1)
    await bms_bench.stop()
    (tmp_path / "rig.toml").write_text(EXAMPLE.replace("state/cycling", str(bms_bench.state_dir)))
    await asyncio.to_thread(run, "bms-daemon", "fit", "rig.toml", "--out", "fitted.toml", cwd=tmp_path, check=True)

    time_s = np.arange(8000.0)
    current_a = 1 + 1.2 * np.sign(np.sin(time_s / 40))
    for temperature_c in (25, 10):
        fitted_v, true_v = (
            simulate(load_cell(cell), time_s, current_a, temperature_c)[1]
            for cell in (tmp_path / "fitted.toml", "lg-hg2")
        )
        rmse_v = np.sqrt(np.mean((fitted_v - true_v) ** 2))
        print(f"\n{bms_bench.time_s / 3600:.0f} h; at {temperature_c} degC, {1000 * rmse_v:.1f} mV on an unseen load")
        assert rmse_v < 0.01

"""Named blocks, repeats that end on what was measured, and steps that follow it."""

from asyncio import sleep
from itertools import groupby

import pytest
import tomli_w

from bms_daemon import load_cell
from support.instrument import Instrument
from support.rig import Puppet, WallClock, killed, running

pytestmark = pytest.mark.usefixtures("virtual_time")

NOMINAL_AH = load_cell("lg-hg2").capacity_ah
FILL, EMPTY = "Charge at 3 A until 3.9 V", "Discharge at 3 A until 3.7 V"
CHECK = {"name": "check", "steps": [FILL, EMPTY]}
SWING = ["Charge at 1C for 4 seconds", "Discharge at 1C for 4 seconds"]
FASTER = "Charge at 1.2C for 4 seconds"


class Fading(Instrument):
    """Its resistance grows with each discharge that reaches 3.7 V, so that the next check finds less."""

    extra_ohm = 0.0

    @property
    def voltage_v(self):
        return super().voltage_v - self.extra_ohm * self.current_a


def fade_at_each_check(rig, supply, ohm=0.00025):
    hear = rig.rig._listener

    def listener(channel, payload):
        if getattr(payload, "kind", None) == "block_done" and payload.message.startswith("check"):
            supply.extra_ohm += ohm
        hear(channel, payload)

    rig.rig._listener = listener


def checks_ah(records):
    last = {record.block_path: record.step_ah for record in records if record.step == EMPTY}
    return list(last.values())


def life(cycle=SWING, until="check below 80%"):
    return {"repeat": 40, "until": until, "steps": [CHECK, {"repeat": 4, "capacity": "check", "steps": cycle}]}


@pytest.mark.parametrize("until", ["check below 80%", "check < 37 mAh"])
async def test_a_repeat_ends_at_the_first_check_that_is_below_its_end(tmp_path, until):
    supply = Fading()
    async with running(tmp_path, supply, control=True, period_s=0.25, procedure=life(until=until)) as rig:
        fade_at_each_check(rig, supply)
        await sleep(800)
    found_ah = checks_ah(rig.records)
    end_ah = 0.8 * found_ah[0] if "%" in until else 0.037
    assert len(found_ah) > 2
    assert found_ah[-1] < end_ah <= found_ah[-2]
    assert [record for record in rig.records if record.step][-1].block_path == f"check#{len(found_ah)}"
    assert f"{100 * found_ah[-1] / found_ah[0]:.1f} % of its first. That ends" in rig.messages("block_done")[-1]
    assert rig.messages("test_ended")[0].endswith("done.")
    assert max(info.done_share or 0 for info in rig.infos) > 0.6
    assert max(record.cycle or 0 for record in rig.records) == 4 * (len(found_ah) - 1)


async def test_rates_and_shares_follow_the_last_capacity_and_the_nominal_one_before_it(tmp_path):
    follow = {"capacity": "check", "steps": ["Discharge at 1C for 2 seconds", "Charge at 3 A until 0.1% of check"]}
    half = "Charge at 0.5 A until 50% of check"
    steps = [follow, CHECK, {"capacity": "check", "steps": ["Charge at 1.2C for 2 seconds"]}, half, SWING[1]]
    async with running(tmp_path, Instrument(), control=True, period_s=0.1, procedure=steps) as rig:
        await sleep(300)
    last = {record.step: record for record in rig.records}
    (check_ah,) = checks_ah(rig.records)
    assert last["Discharge at 1C for 2 seconds"].set_point_a == last[SWING[1]].set_point_a == NOMINAL_AH
    assert -last["Charge at 3 A until 0.1% of check"].step_ah == pytest.approx(NOMINAL_AH / 1000, rel=0.04)
    assert -last["Charge at 1.2C for 2 seconds"].set_point_a == pytest.approx(1.2 * check_ah)
    assert -last[half].step_ah == pytest.approx(check_ah / 2, rel=0.002)


async def test_an_edit_in_cycle_3_and_a_kill_keep_the_cycle_and_the_first_check(tmp_path):
    supply, path = Fading(), tmp_path / "life.toml"
    path.write_text(tomli_w.dumps(life()))
    options = {"control": True, "period_s": 0.25, "clock": WallClock()}
    async with killed(tmp_path, supply, **options) as rig:
        await rig.obey("start_procedure", procedure="life.toml")
        for _ in range(600):
            await sleep(0 if rig.records[-1].cycle == 3 else 0.5)
        path.write_text(tomli_w.dumps(life(["Rest for 1 second", FASTER, SWING[1]])))
    (first_ah,) = checks_ah(rig.records)
    supply.extra_ohm = 0.001
    async with running(tmp_path, supply, **options) as rig:
        await rig.obey("resume")
        await sleep(200)
    driven = [record for record in rig.records if record.step]
    assert {record.step for record in driven if record.cycle == 4} == {"Rest for 1 second", FASTER, SWING[1]}
    assert [cycle for cycle, _ in groupby(record.cycle for record in driven)] == [3, 4, None]
    (second_ah,) = checks_ah(rig.records)
    assert f"pass 2: {second_ah:.4g} Ah, {100 * second_ah / first_ah:.1f} %" in rig.messages("block_done")[0]
    assert rig.messages("procedure_done")


@pytest.mark.parametrize("mishap", ["pause", "lost link", "skip", "goto", "set_current"])
async def test_a_first_check_that_was_upset_is_right_or_is_no_reference(tmp_path, mishap):
    supply, check = Instrument(), {"name": "check", "steps": [FILL, {"name": "down", "steps": [EMPTY]}]}
    async with running(tmp_path, supply, control=True, procedure=life() | {"steps": [check]}) as rig:
        await sleep(10 if mishap in ("skip", "goto") else 50)
        if mishap in ("skip", "goto"):
            await rig.obey(mishap, **{"block": "down"} if mishap == "goto" else {})
        elif mishap == "lost link":
            supply.is_linked = False
            await sleep(10)
            supply.is_linked = True
        for _ in range(3 * (mishap not in ("skip", "goto"))):
            await sleep(2.7)
            await rig.send("pause")
            if mishap == "set_current":
                await rig.obey("set_current", current_a=1.0)
                await sleep(3)
            await rig.obey("reset")
            await rig.obey("resume")
        await sleep(400)
    first = next(message for message in rig.messages("block_done") if message.startswith("check"))
    assert ("It has measured nothing" in first) == (mishap != "pause")
    found_ah = [record.block_capacity_ah for record in rig.records if record.block_capacity_ah]
    assert found_ah == pytest.approx([0.02 / 1.2e-4 / 3600] * max(len(found_ah), 3), abs=0.0017)  # two polls


@pytest.mark.slow
@pytest.mark.parametrize(("name", "factor"), [("hppc", 0.7), ("hppc", 0.85), ("pulsed-discharge", 0.7)])
async def test_no_pulse_follows_the_cut_off_of_a_faded_cell(tmp_path, name, factor):
    device = {"profile": "simulator", "plant": {"initial_soc": 0.99, "capacity_factor": factor}}
    async with running(tmp_path, control=True, period_s=2, filter="coulomb", device=device, procedure=name) as rig:
        for _ in range(30):
            await sleep(0 if rig.messages("procedure_done") else 3600)
    reached = next(record for record in rig.records if record.voltage_v <= 2.8)
    later = {record.step for record in rig.records[reached.seq :] if record.set_point_a}
    assert later == {reached.step}
    assert {record.step_index for record in rig.records[reached.seq :] if record.set_point_a} == {reached.step_index}
    assert (len(rig.messages("procedure_done")), rig.messages("trip")) == (1, [])


@pytest.mark.parametrize(
    ("until", "steps", "last_v"),
    [
        ("3.7 V", ["Discharge at 3 A for 20 seconds", "Rest for 2 seconds", "Charge at 3 A for 2 seconds"], 3.7),
        ("3.9 V", ["Charge at 3 A for 20 seconds", "Rest for 2 seconds", "Discharge at 3 A for 2 seconds"], 3.9),
        ("> 3.9 V", ["Discharge at 3 A for 2 seconds", "Charge at 3 A until 0.02 Ah"], 3.9),
    ],
)
async def test_a_repeat_ends_in_the_step_that_reaches_its_voltage(tmp_path, until, steps, last_v):
    table = [{"repeat": 50, "until": until, "name": "pulses", "steps": steps}, "Rest for 3 seconds"]
    async with running(tmp_path, Instrument(), control=True, procedure=table) as rig:
        await sleep(200)
    inside = [record for record in rig.records if record.block]
    assert inside[-1].voltage_v == pytest.approx(last_v, abs=0.001)
    assert inside[-1].step_index >= len(steps)
    assert [record.step for record in rig.records[inside[-1].seq + 1 :] if record.step] == ["Rest for 3 seconds"] * 3


@pytest.mark.parametrize("voltage_v", [2.9, 2.6])
@pytest.mark.parametrize("readings", [1, 2])
async def test_a_pulse_whose_last_reading_shows_the_cut_off_gets_one_more_to_tell(tmp_path, voltage_v, readings):
    class Sagging(Instrument):
        """From the last reading of its first pulse on."""

        loaded = 0

        async def read(self):
            self.loaded += bool(self.current_a)
            self.shown = {"voltage_v": voltage_v} if self.current_a and 10 <= self.loaded < 10 + readings else {}
            return await super().read()

    supply, steps = Sagging(), ["Discharge at 1 A for 10 seconds", "Rest for 10 seconds"]
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", steps=steps, repeat=3, until="3 V")
        await sleep(80)
    assert supply.charge_as == pytest.approx(31 if readings == 1 else 11, abs=0.1)
    assert (len(rig.messages("procedure_done")), rig.messages("trip")) == (1, [])


async def test_records_name_each_block_around_them(tmp_path):
    inner = {"name": "Prüfung", "repeat": 2, "steps": ["Rest for 1 second"]}
    outer = {"name": "rpt", "steps": [inner, {"name": "rpt", "steps": ["Rest for 1 second"]}, inner]}
    async with running(tmp_path, Instrument(), control=True, procedure=[outer, "Rest for 1 second", outer]) as rig:
        await sleep(15)
    seen = [key for key, _ in groupby((record.block, record.block_path) for record in rig.records if record.step)]
    assert seen[:5] == [
        ("Prüfung", "rpt#1/Prüfung#1"),
        ("rpt", "rpt#1"),
        ("Prüfung", "rpt#1/Prüfung#2"),
        (None, None),
        ("Prüfung", "rpt#2/Prüfung#3"),
    ]


@pytest.mark.parametrize(
    ("table", "cure"),
    [
        ({"repeat": 2, "until": "chek below 80%", "steps": [CHECK]}, "a block chek ends inside"),
        ({"until": "check below 80%", "steps": [CHECK]}, "give `repeat`"),
        (CHECK | {"repeat": 9, "until": "check below 80%"}, "among the steps"),
        ({"repeat": 2, "until": "check below 180%", "steps": [CHECK]}, "a capacity that falls"),
        ({"repeat": 2, "until": "3 hours", "steps": [CHECK]}, '"check below 80%"'),
        ({"repeat": 2, "until": "soon", "steps": [CHECK]}, '"check below 80%"'),
        ({"repeat": 2, "until": "2 V", "steps": [CHECK]}, "min_cell_v"),
        ({"capacity": "chek", "steps": [CHECK]}, "Give one of check"),
        ({"steps": ["Discharge at 1C until 5% of check"]}, 'name = "check"'),
        ({"capacity": "a", "steps": [{"name": "a", "steps": SWING}]}, "measures no capacity"),
        ({"name": "a/b", "steps": SWING}, "one word"),
        ({"period": "often", "steps": SWING}, "1 minute or 10 mV"),
        ({"steps": ["Discharge at 2 Ohm until 0.5 A"]}, "only where 1 V is outside"),
        ({"steps": ["Discharge at 8 W until > 16 A"]}, "only where 0.5 V is outside"),
        ({"steps": ["Discharge at 0.1 Ohm for 1 hour"]}, "max_discharge_a"),
    ],
)
async def test_a_block_that_could_not_do_what_it_says_is_refused(tmp_path, table, cure):
    async with running(tmp_path, Puppet(), control=True) as rig:
        assert cure in await rig.refusal("start_procedure", steps=[table])


async def test_a_resistance_a_sided_end_and_a_current_that_ends_a_power(tmp_path):
    steps = [
        "Discharge at 2 Ohm until < 3.73 V",
        "Rest until > 3.7 V",
        "Discharge at 10 W until > 2.72 A",
        "Discharge at 2 Ohm until 1.845 A",
        "Charge at 3.76 V until 0.2 A",
    ]
    async with running(tmp_path, Instrument(), control=True, procedure=steps) as rig:
        await sleep(1500)
    last = {record.step_index: record for record in rig.records}
    assert (last[0].voltage_v, last[0].voltage_v / last[0].current_a) == pytest.approx((3.73, 2), abs=0.001)
    assert (last[2].current_a, last[3].current_a) == pytest.approx((2.72, 1.845), abs=0.001)
    assert (last[4].voltage_v, last[4].current_a) == pytest.approx((3.76, -0.2), abs=0.01)
    assert rig.messages("procedure_done")


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("time_s,power_w\n0,0\n10,7\n20,-2\n", "Follow p.csv"),
        ("# Time [s],Power [W]\n0,0\n10,7\n20,-2\n", "Follow p.csv"),
        ("time_s,current_a,power_mw\n0,0,0\n10,1,7000\n20,-1,2000\n", "Follow p.csv in watts"),
    ],
)
async def test_a_profile_in_watts_moves_its_energy(tmp_path, text, step):
    (tmp_path / "p.csv").write_text(text)
    async with running(tmp_path, Instrument(), control=True, period_s=0.2) as rig:
        await rig.obey("start_procedure", steps=f"{step} 2 times")
        await sleep(45)
    assert [record for record in rig.records if record.step][-1].step_wh * 3600 == pytest.approx(100, rel=0.003)


async def test_a_bad_row_of_a_profile_in_watts_is_named(tmp_path):
    (tmp_path / "p.csv").write_text("time_s,power_w\n0,0\n10,lots\n20,-2\n")
    async with running(tmp_path, Puppet(), control=True) as rig:
        assert "row 3" in await rig.refusal("start_procedure", steps="Follow p.csv")

from asyncio import sleep
from itertools import groupby

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.rig.procedures.outline import shipped_procedures
from bms_daemon.rig.procedures.steps import Step, parse_step
from bms_drivers import ControlRange, DeviceError
from support.instrument import Instrument
from support.rig import Puppet, running

pytestmark = pytest.mark.usefixtures("virtual_time")


def simulator(**plant):
    return {"profile": "simulator", "plant": plant}


def by_step(records):
    return [list(group) for index, group in groupby(records, lambda record: record.step_index) if index is not None]


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        ("Discharge at 1C until 2.8 V", {"kind": "current", "level": 2, "until_v": 2.8}),
        (
            "Charge at C/4 for 1 hour or until 4.2V",
            {"kind": "current", "level": -0.5, "duration_s": 3600, "until_v": 4.2},
        ),
        ("charge at 200 mA until 80% SOC", {"kind": "current", "level": -0.2, "until_soc": 0.8}),
        ("Discharge at 0.5 C until SOC 0.1", {"kind": "current", "level": 1, "until_soc": 0.1}),
        ("Discharge at 500 mW for 0.5 hours", {"kind": "power", "level": 0.5, "duration_s": 1800}),
        ("Rest for 2 hours", {"kind": "current", "duration_s": 7200}),
        ("Hold at 4.2 V until C/25", {"kind": "hold", "level": 4.2, "until_a": 0.08}),
        (
            "Hold at 4100 mV until 50 mA or for 10 min",
            {"kind": "hold", "level": 4.1, "until_a": 0.05, "duration_s": 600},
        ),
        ("Follow My Drive.csv 9 times until 3 V", {"kind": "follow", "file": "My Drive.csv", "times": 9, "until_v": 3}),
    ],
)
def test_step_wording(text, fields):
    found, wanted = (
        vars(step) | {"direction": 0, "c_rates": 0} for step in (parse_step(text, 2), Step(text, **fields))
    )
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize(
    "text",
    [
        "Discharge at 1C",
        "Discharge at -1 A for 1 hour",
        "Discharge at C/0 for 1 hour",
        "Discharge at 4 Ah for 1 hour",
        "Charge at 1C until < 3 V",
        "Rest for > 1 hour",
        "Rest for 1 hour (0 second period)",
        "Rest for 1 hour (5 mV period)",
        "Rest until 5% of check",
        "Discharge at 1,5 A for 1 hour",
        "Discharge at 1C until 50 mA",
        "Charge at 1C until 120% SOC",
        "Hold at 1C until 4.2 V",
        "Rest for 10",
        "Rest for 1 hour; OUTP ON",
    ],
)
def test_unclear_steps_are_refused(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse_step(text, capacity_ah=2)


WORDS = "Discharge Charge Hold Rest Follow at for or until 1C C/3 0 1e99 2.8 V mA W hours % SOC times ٣".split()  # noqa: SIM905


@given(
    st.sampled_from(["Rest", "Charge at 1C", "Hold at 4 V", ""]),
    st.lists(st.sampled_from(WORDS) | st.text(), max_size=6),
)
def test_a_step_that_parses_has_an_end(start, words):
    try:
        step = parse_step(" ".join([start, *words]), capacity_ah=2)
    except ValueError:
        return
    assert step.kind == "follow" or (step.duration_s, step.until_v, step.until_a, step.until_soc) != (None,) * 4


@pytest.mark.parametrize(("period_s", "resistance_factor"), [(2, 1), (30, 1), (10, 6), (10, 0.5)])
async def test_a_full_charge_holds_its_voltage_whatever_the_real_resistance(tmp_path, period_s, resistance_factor):
    device = simulator(initial_soc=0.7, resistance_factor=resistance_factor)
    async with running(tmp_path, device=device, control=True, period_s=period_s, cells=3) as rig:
        await rig.obey("start_procedure", steps="Charge at C/2 until 4.1 V; Hold at 4.1 V until C/25")
        for _ in range(100):
            await sleep(0 if rig.messages("procedure_done") else 300)
    charge, hold = by_step(rig.records)
    assert charge[-1].step == "Charge at C/2 until 4.1 V"
    assert max(abs(max(record.cell_voltage_v) - 4.1) for record in hold[10:]) < 0.008
    assert -sum(record.current_a for record in hold[-3:]) / 3 == pytest.approx(2.78 / 25, abs=0.02)
    assert rig.messages("procedure_done")
    assert not rig.messages("trip")


async def test_steps_end_on_time_soc_and_voltage_and_repeat(tmp_path):
    steps = [
        {"repeat": 2, "steps": ["Discharge at 4 W for 1 minute", "Rest for 20 seconds"]},
        "Discharge at 1C until 20% SOC",
        "Discharge at 1C until 3 V",
        "Discharge at C/2 until 3 V",
    ]
    channel = {"device": simulator(initial_soc=0.3), "control": True, "period_s": 2, "limits": {"min_cell_v": 3.0}}
    async with running(tmp_path, procedure=steps, **channel) as rig:
        await sleep(1800)
    power, rest, _, _, to_soc, to_voltage, gentler = by_step(rig.records)
    assert (len(power), len(rest)) == (30, 10)
    assert power[-1].current_a * power[-1].voltage_v == pytest.approx(4, rel=0.01)
    assert to_soc[-1].soc <= 0.2 < to_soc[-2].soc
    assert to_voltage[-1].voltage_v <= 3 < to_voltage[-2].voltage_v
    assert len(gentler) > 2
    assert abs(rig.records[-1].current_a) < 0.02
    assert not rig.messages("trip")


async def test_a_step_ends_where_the_instrument_itself_holds_the_limit(tmp_path):
    device = Puppet(current_a=1.0, voltage_v=3.004)
    async with running(tmp_path, device, control=True, limits={"min_cell_v": 3.0}) as rig:
        await rig.obey("start_procedure", steps="Discharge at 1 A until 3 V")
        await sleep(5)
        assert not rig.messages("procedure_done")
        device.show(current_a=0.8)
        await sleep(2)
        assert rig.messages("procedure_done")


async def test_a_current_that_misses_its_set_point_is_reported_once(tmp_path):
    fault = {"kind": "sensor_offset", "current_a": -1.0, "at_s": 100}
    device = simulator() | {"faults": [fault]}
    async with running(tmp_path, device=device, control=True, procedure=["Discharge at 1 A for 1 hour"]) as rig:
        await sleep(125)
        assert not rig.messages("set_point_missed")
        await sleep(200)
        assert len(rig.messages("set_point_missed")) == 1


async def test_a_profile_keeps_its_charge_at_a_slower_poll_rate(tmp_path):
    rows = [f"{n / 10},{3 if n % 7 == 1 else -0.2}" for n in range(141)]
    (tmp_path / "drive.csv").write_text("\n".join(["time_s,current_a", *rows]))
    async with running(tmp_path, device=simulator(), control=True) as rig:
        await rig.obey("start_procedure", procedure="drive-cycle", profile="drive.csv")
        await sleep(130)
    (records,) = by_step(rig.records)
    assert len(records) == 9 * 14
    assert sum(record.current_a for record in records) == pytest.approx(9 * (20 * 3 - 120 * 0.2) / 10, abs=0.1)


async def test_pause_switches_off_and_resume_finishes_the_step(tmp_path):
    async with running(
        tmp_path, device=simulator(), control=True, procedure=["Discharge at 1 A for 20 seconds"]
    ) as rig:
        await sleep(5)
        assert "running" in await rig.refusal("set_current", current_a=2.0)
        await rig.obey("pause")
        await sleep(100)
        await rig.obey("resume")
        await sleep(30)
        assert "no procedure" in await rig.refusal("resume")
    assert sum(record.current_a for record in rig.records) == pytest.approx(20, abs=0.1)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        (
            {"steps": ["Rest for 1 hour", "Charge at 1C until 4.2 V"]},
            'step 2, "Charge at 1C until 4.2 V": the instrument cannot charge',
        ),
        ({"steps": ["Hold at 4.2 V until C/25"]}, "cannot charge"),
        ({"steps": ["Discharge at 4 A for 1 hour"]}, "3 A at most"),
        ({"steps": ["Discharge at 6 A for 1 hour"]}, "max_discharge_a"),
        ({"steps": ["Discharge at 30 W for 1 hour"]}, "max_discharge_a"),
        ({"steps": ["Discharge at 1 A until 2 V"]}, "min_cell_v"),
        ({"steps": ["Discharge at 1 A for 0.1 seconds"]}, "period_s"),
        ({"steps": ["Rest for 1 hour"] * 2, "repeat": 100_000}, "limit"),
        ({"steps": ["Follow ../secret.csv"]}, "inside the config's folder"),
        ({"procedure": "../other.toml"}, "inside the config's folder"),
        ({"procedure": "loop.toml"}, "includes itself"),
        ({"procedure": "drive-cycle"}, "`profile`"),
        ({"procedure": "hpcc"}, "hppc"),
        ({}, "steps"),
    ],
)
async def test_a_procedure_that_cannot_be_served_is_refused_before_it_starts(tmp_path, fields, reason):
    (tmp_path / "loop.toml").write_text('procedure = "loop.toml"')
    device = Puppet()
    device.range = ControlRange(max_discharge_a=3, max_charge_a=0)
    async with running(tmp_path, device, control=True, limits={"max_discharge_a": 5}) as rig:
        assert reason in await rig.refusal("start_procedure", **fields)
        await sleep(3)
        assert not device.on


async def test_a_set_point_that_the_instrument_does_not_take_trips(tmp_path):
    async def refuse(_):
        raise DeviceError("not in remote")

    device = Instrument()
    device.set_current = refuse
    async with running(tmp_path, device, control=True, procedure=["Discharge at 1 A for 1 hour"]) as rig:
        await sleep(4)
        assert "not in remote" in rig.messages("trip")[0]


@pytest.mark.parametrize(
    "name", sorted(shipped_procedures().keys() - {"drive-cycle", "characterise-discharge", "characterise-temperatures"})
)
async def test_each_shipped_procedure_starts(tmp_path, name):
    async with running(tmp_path, device=simulator(), control=True, procedure=name) as rig:
        await sleep(2)
    assert abs(rig.records[-1].current_a) > 0.9


async def test_a_command_that_overtakes_the_launch_is_not_overridden_by_it(tmp_path):
    async def refuse(_):
        raise DeviceError("not ready")

    device = Puppet()
    arm, device.arm = device.arm, refuse
    async with running(tmp_path, device, control=True, procedure=["Discharge at 2 A for 1 hour"]) as rig:
        device.arm = arm
        await sleep(0.975)  # the next poll comes while this command is under way
        await rig.obey("set_current", current_a=1.0)
        await sleep(3)
        assert [call for call in device.calls if isinstance(call, float)] == [1.0]

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import InputError
from bms_simulators.plant import Setup
from bms_simulators.plant.faults import FAULT_KINDS
from bms_simulators.scenarios.player import ScenarioPlayer
from bms_simulators.scenarios.scenario import load_scenario, parse_scenario
from support import ROOT

SHIPPED = sorted((ROOT / "config/scenarios").glob("*.toml"))
OPEN_LEAD = {"duration_s": 40, "load": {"current_a": 1}, "faults": [{"kind": "open_sense_lead", "at_s": 20}]}


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
@pytest.mark.parametrize("cells", [1, 4])
async def test_a_shipped_scenario_passes(bms_bench, path, cells):
    await bms_bench.start(scenario=path, cells=cells, control=True, limits={"max_temperature_c": 60})
    await bms_bench.run()
    assert load_scenario(path).expect
    assert bms_bench.failures() == []


@pytest.mark.parametrize(
    ("expectation", "found"),
    [
        ({"kind": "output_off", "from_s": 20, "by_s": 23}, None),
        ({"kind": "output_off", "by_s": 19}, "still on"),
        ({"kind": "output_off", "from_s": 30}, "went off at 21.0 s"),
        ({"kind": "event", "event": "trip", "contains": "min_cell_v"}, None),
        ({"kind": "event", "event": "trip", "contains": "max_cell_v"}, "none came"),
        ({"kind": "event", "event": "trip", "by_s": 10}, "but one did at 21.0 s"),
        ({"kind": "no_event", "event": "trip", "by_s": 19}, None),
        ({"kind": "no_event", "event": "trip"}, "at 21.0 s"),
        ({"kind": "soc_error", "max_error": 0.1}, None),
        ({"kind": "soc_error", "max_error": 1e-7}, "at worst"),
        ({"kind": "soc_error", "max_error": 0.1, "from_s": 25}, "no record came"),
        ({"kind": "plant_within", "min_cell_v": 3.5, "max_temperature_c": 30}, None),
        ({"kind": "plant_within", "min_cell_soc": 0.799}, "min_cell_soc was 0.79"),
    ],
)
async def test_an_expectation_is_judged(bms_bench, expectation, found):
    await bms_bench.start(scenario=OPEN_LEAD | {"expect": [expectation]}, control=True)
    await bms_bench.run()
    assert [found in failure.found for failure in bms_bench.failures()] == ([True] if found else [])


async def test_an_output_that_was_never_on_does_not_count_as_switched_off(bms_bench):
    await bms_bench.start(scenario={"expect": [{"kind": "output_off", "by_s": 5}]}, control=True)
    await bms_bench.run()
    assert [failure.found for failure in bms_bench.failures()] == ["it was never on"]


async def test_a_run_that_is_cut_short_proves_no_absence(bms_bench):
    await bms_bench.start(scenario={"duration_s": 100, "expect": [{"kind": "no_event", "event": "trip"}]})
    await bms_bench.run(50)
    assert "ended early" in bms_bench.failures()[0].found


async def test_commands_are_sent_on_time_and_their_replies_judged(bms_bench):
    commands = [
        {"at_s": 5, "command": "set_current", "current_a": 1},
        {"at_s": 8, "command": "set_current", "current_a": 9, "ok": False},
        {"at_s": 10, "command": "stop"},
        {"at_s": 12, "command": "resume"},
    ]
    await bms_bench.start(scenario={"commands": commands}, control=True, limits={"max_discharge_a": 2})
    await bms_bench.run(20)
    assert bms_bench.truth().soc == pytest.approx(0.8 - 5 / 3600 / bms_bench.truth().capacity_ah, abs=1e-6)
    assert [failure.expected for failure in bms_bench.failures()] == ["resume obeyed at 12.0 s"]


def test_a_channels_own_table_goes_over_the_common_one_key_by_key(tmp_path):
    data = {
        "plant": {"initial_soc": 0.5, "ambient_c": 10, "cell": "old.toml"},
        "channels": {"b": {"plant": {"initial_soc": 0.3}, "load": {"file": "b.csv"}}},
        "faults": [{"kind": "overheating"}, {"kind": "link_silence", "channel": "a"}],
    }
    setup = parse_scenario(data, "", tmp_path).setup_for("b", Setup(plant={"cells": 4}))
    assert (setup.plant.initial_soc, setup.plant.ambient_c, setup.plant.cells) == (0.3, 10, 4)
    assert (setup.plant.cell, setup.load.file) == (str(tmp_path / "old.toml"), tmp_path / "b.csv")
    assert [fault.kind for fault in setup.faults] == ["overheating"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "empty"),
        ("version = 4\nnew_key = 1", "version: 4 is newer"),
        ("[plant]\ninitial_soc = 80", "plant.initial_soc"),
        ("[plant]\ninital_soc = 0.8", "plant.inital_soc: unknown key"),
        ("[load]\ncurrent_a = 1\nc_rate = 1", "load: give only one"),
        ("[load]\nsteps = [{duration_s = 5}]", "load.steps.0: give current_a or c_rate"),
        ("[[faults]]\nkind = 'short'", "faults.0: .*internal_short"),
        ("[[faults]]\nat_s = 1", "faults.0: .*kind"),
        ("[faults]\nkind = 'overheating'", r"faults: .*\[\[faults\]\]"),
        ("[[faults]]\nkind = 'sensor_offset'", "give the error's size"),
        ("[[commands]]\ncommand = 'set_current'", "commands.0: .*current_a"),
        ("[[expect]]\nkind = 'soc_error'\nmax_error = 2", "max_error"),
        ("[[expect]]\nkind = 'no_event'\nevent = 'tripp'", "event: .*trip"),
        ("duration_s = 5\n[[expect]]\nkind = 'output_off'\nby_s = 9", "expect.0: lies beyond duration_s"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_key(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        load_scenario(tmp_path / "bad.toml")


async def test_a_scenario_may_not_name_a_channel_that_the_config_lacks(bms_bench):
    with pytest.raises(InputError, match=r"faults\.0\.channel: no channel 'cell2'"):
        await bms_bench.start(scenario={"faults": [{"kind": "overheating", "channel": "cell2"}]})


NUMBERS = st.sampled_from([0, 1, 2, -1, 0.5, 1e-9, 1e-3, 0.99, 100, 1e5, -1e5, 1e300, float("nan"), "x"])
FAULT_KEYS = ["at_s", "duration_s", "cell", "share", "resistance_ohm", "voltage_v", "temperature_c", "rate_c_per_s"]


def some_of(keys):
    return st.dictionaries(st.sampled_from(keys), NUMBERS, max_size=1)


@given(
    plant=some_of([key for key in Setup().plant.model_dump() if key not in ("cell", "cells")]),
    sensors=some_of(list(Setup().sensors.model_dump())),
    load=some_of(["current_a", "c_rate", "scale", "min_cell_v", "max_cell_v"]),
    kind=st.sampled_from(FAULT_KINDS),
    fault=some_of(FAULT_KEYS),
)
@pytest.mark.parametrize("cells", [1, 2])
def test_any_scenario_is_refused_or_gives_finite_readings(cells, plant, sensors, load, kind, fault):
    plant = plant | {"cell": "cell-a", "cells": cells, "self_heating": True}
    data = {"plant": plant, "sensors": sensors, "load": load, "faults": [fault | {"kind": kind}]}
    try:
        scenario = parse_scenario(data, "any", ROOT)
        player = ScenarioPlayer(scenario)
        times_s = iter([0, 1, 5])
        player.now_s = lambda: next(times_s, 5)
        made = player.add_plant("a", scenario.setup_for("a", Setup()))
    except InputError:
        return
    for _ in range(3):
        reading = made.measure()
        assert all(abs(value) < 1e30 for value in (reading.current_a, reading.voltage_v, reading.temperature_c))


def test_what_is_timed_after_the_end_is_warned_of(caplog):
    late = {"faults": [{"kind": "overheating", "at_s": 40}]}
    commands = [{"command": "set_current", "current_a": 1, "at_s": 50}]
    ScenarioPlayer(parse_scenario(OPEN_LEAD | {"channels": {"a": late}, "commands": commands}, "s.toml", ROOT))
    assert [message.split(": ")[1] for message in caplog.messages] == ["channels.a.faults.0.at_s", "commands.0.at_s"]

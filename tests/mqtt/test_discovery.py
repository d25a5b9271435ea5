import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jinja2.sandbox import ImmutableSandboxedEnvironment
from pydantic import ValidationError

from bms_daemon.core.records import Record
from bms_daemon.mqtt.discovery import DiscoverySettings, discovery_message
from support.dashboard import info, record

NAMES = st.from_regex(r"[ab_][ab_.-]{0,2}", fullmatch=True)  # few letters, so that near misses are common


def announce(settings=None, **changes):
    _, payload = discovery_message(settings or DiscoverySettings(), "bench1", "cell1", info(**changes))
    return json.loads(payload)


def states(message, leaf, payload):
    """What Home Assistant's templates make of a payload on one topic."""
    render = ImmutableSandboxedEnvironment().from_string
    return {
        key: render(entity["value_template"]).render(value_json=json.loads(payload.model_dump_json()))
        for key, entity in message["components"].items()
        if entity["state_topic"] == f"bms/bench1/cell1/{leaf}"
    }


def summary(**changes):
    return Record.model_validate_json(record(0, **changes))


def test_templates_give_each_value_in_its_unit():
    message = announce(cells=3)
    identified = {"r0_ohm": 0.02512, "capacity_ah": 2.9, "soh": 0.967, "time_to_empty_s": 5568.4}
    shown = states(
        message, "summary", summary(**identified, time_to_cutoff_s=5000, cell_voltage_v=[3.71, None, 3.65], step="Rest")
    )
    units = {key: entity.get("unit_of_measurement") for key, entity in message["components"].items()}
    assert {key: (state, units[key]) for key, state in shown.items()} == {
        "soc": ("80.0", "%"),
        "soc_uncertainty": ("2.0", "%"),
        "voltage": ("3.7", "V"),
        "current": ("1.5", "A"),
        "temperature": ("25.0", "°C"),
        "time_to_empty": ("5568.0", "s"),
        "time_to_cutoff": ("5000.0", "s"),
        "soh": ("96.7", "%"),
        "capacity": ("2.9", "Ah"),
        "resistance": ("25.12", "mΩ"),
        "innovation": ("1.0", "mV"),
        "lowest_cell": ("3.65", "V"),
        "highest_cell": ("3.71", "V"),
        "step": ("Rest", None),
    }


@pytest.mark.parametrize("cell_voltages", [None, [None, None]])
def test_a_null_becomes_unknown_and_zero_stays_zero(cell_voltages):
    unknown = summary(voltage_v=None, temperature_c=None, innovation_v=None, cell_voltage_v=cell_voltages, current_a=0)
    shown = states(announce(cells=2), "summary", unknown)
    known = {key: state for key, state in shown.items() if state != "None"}
    assert known == {"soc": "80.0", "soc_uncertainty": "2.0", "current": "0.0", "step": "No step"}


def test_a_long_step_is_cut_to_what_home_assistant_takes():
    assert len(states(announce(), "summary", summary(step="x" * 400))["step"]) == 255


def test_a_trip_shows_while_the_instrument_is_offline():
    message = announce()
    assert states(message, "info", info()) == {"trip": "OFF"}
    assert states(message, "info", info(trip="no reading for 5 s")) == {"trip": "ON"}
    assert message["components"]["trip"]["availability"] == [{"topic": "bms/bench1/status"}]


@pytest.mark.parametrize(("summary_s", "poll_s", "expire_s"), [(5, 0.1, 15), (2, 60, 180)])
def test_readings_need_the_daemon_and_the_instrument_and_expire(summary_s, poll_s, expire_s):
    soc = announce(DiscoverySettings(period_s=summary_s), period_s=poll_s)["components"]["soc"]
    assert [entry["topic"] for entry in soc["availability"]] == ["bms/bench1/status", "bms/bench1/cell1/availability"]
    assert (soc["availability_mode"], soc["expire_after"]) == ("all", expire_s)


def test_ids_never_change():
    topic, payload = discovery_message(DiscoverySettings(prefix="ha"), "bench1", "cell1", info())
    assert topic == "ha/device/bms_bench1_cell1_2aa8dcd3/config"
    assert json.loads(payload)["components"]["soc"]["unique_id"] == "bms_bench1_cell1_2aa8dcd3_soc"


def test_a_simulated_channel_says_so():
    assert announce(simulated=True)["device"]["name"] == "bench1 cell1 (simulated)"


@given(st.sets(st.tuples(NAMES, NAMES), max_size=8))
def test_each_channel_gets_a_valid_id_of_its_own(channels):
    channels |= {("a_b", "c"), ("a", "b_c"), ("a.b", "c")}
    topics = {discovery_message(DiscoverySettings(), *channel, info())[0] for channel in channels}
    assert len(topics) == len(channels)
    assert all(re.fullmatch(r"homeassistant/device/[a-zA-Z0-9_-]+/config", topic) for topic in topics)


@pytest.mark.parametrize("table", [{"period_s": 1.9}, {"prefix": "ha/#"}, {"prefix": "ha/"}, {"prefix": ""}])
def test_bad_settings_are_refused(table):
    with pytest.raises(ValidationError):
        DiscoverySettings(**table)

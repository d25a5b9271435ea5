"""Home Assistant's MQTT discovery: one device for each channel."""

import hashlib
import json
import math
from importlib.metadata import version
from typing import NamedTuple

from pydantic import Field

from bms_daemon.mqtt.payloads import ChannelInfo
from bms_daemon.mqtt.topics import channel_topic, rig_topic
from bms_drivers.toml_file import Table

MAX_STATE_CHARACTERS = 255  # Home Assistant refuses a longer state
PERIODS_TO_EXPIRY = 3


class DiscoverySettings(Table):
    """The config's `[home_assistant]` table."""

    prefix: str = Field(default="homeassistant", pattern=r"^[A-Za-z0-9_.-]+(/[A-Za-z0-9_.-]+)*$", max_length=128)
    period_s: float = Field(default=5.0, ge=2, le=3600)  # any faster slows Home Assistant's history


class _Sensor(NamedTuple):
    key: str  # part of the entity's unique id, so it never changes
    name: str
    expression: str
    unit: str
    decimals: int
    device_class: str | None = None
    scale: float = 1
    diagnostic: bool = False


_SENSORS = (
    _Sensor("soc", "State of charge", "value_json.soc", "%", 1, "battery", scale=100),
    _Sensor("soc_uncertainty", "State of charge uncertainty", "value_json.soc_sigma", "%", 1, scale=200),
    _Sensor("voltage", "Voltage", "value_json.voltage_v", "V", 3, "voltage"),
    _Sensor("current", "Discharge current", "value_json.current_a", "A", 3, "current"),
    _Sensor("temperature", "Temperature", "value_json.temperature_c", "°C", 1, "temperature"),
    _Sensor("time_to_empty", "Time to empty", "value_json.time_to_empty_s", "s", 0, "duration"),
    _Sensor("time_to_cutoff", "Time to cut-off", "value_json.time_to_cutoff_s", "s", 0, "duration"),
    _Sensor("soh", "State of health", "value_json.soh", "%", 1, scale=100, diagnostic=True),
    _Sensor("capacity", "Capacity", "value_json.capacity_ah", "Ah", 3, diagnostic=True),
    _Sensor("resistance", "Resistance", "value_json.r0_ohm", "mΩ", 2, scale=1000, diagnostic=True),
    _Sensor("innovation", "Innovation", "value_json.innovation_v", "mV", 1, "voltage", scale=1000, diagnostic=True),
)
_KNOWN_CELL_VOLTAGES = "(value_json.cell_voltage_v or []) | select('number')"
_STRING_SENSORS = (
    _Sensor("lowest_cell", "Lowest cell voltage", f"{_KNOWN_CELL_VOLTAGES} | sort | first", "V", 3, "voltage"),
    _Sensor("highest_cell", "Highest cell voltage", f"{_KNOWN_CELL_VOLTAGES} | sort | last", "V", 3, "voltage"),
)


def birth_topic(settings: DiscoverySettings) -> str:
    """Home Assistant sends `online` here when it starts, and then needs the discovery messages again."""
    return f"{settings.prefix}/status"


def discovery_topic(settings: DiscoverySettings, rig: str, channel: str) -> str:
    return f"{settings.prefix}/device/{_device_id(rig, channel)}/config"


def discovery_message(settings: DiscoverySettings, rig: str, channel: str, info: ChannelInfo) -> tuple[str, bytes]:
    """The topic and payload that announce a channel. Its entities read the topics `summary` and `info`."""
    device_id = _device_id(rig, channel)
    rig_online = {"topic": rig_topic(rig, "status")}
    live = {
        "platform": "sensor",
        "state_topic": channel_topic(rig, channel, "summary"),
        "availability": [rig_online, {"topic": channel_topic(rig, channel, "availability")}],
        "availability_mode": "all",
        "expire_after": math.ceil(PERIODS_TO_EXPIRY * max(settings.period_s, info.period_s)),
    }
    is_string = info.cells is not None and info.cells > 1
    components = {sensor.key: live | _measurement(sensor) for sensor in _SENSORS + _STRING_SENSORS * is_string}
    components["step"] = live | {
        "name": "Step",
        "value_template": f"{{{{ (value_json.step or 'No step')[:{MAX_STATE_CHARACTERS}] }}}}",
    }
    # A channel can trip because its instrument is gone, so the trip must show while the channel is offline.
    components["trip"] = {
        "platform": "binary_sensor",
        "name": "Trip",
        "device_class": "problem",
        "state_topic": channel_topic(rig, channel, "info"),
        "availability": [rig_online],
        "value_template": "{{ 'OFF' if value_json.trip is none else 'ON' }}",
    }
    message = {
        "device": {
            "identifiers": [device_id],
            "name": f"{rig} {channel}" + (" (simulated)" if info.simulated else ""),
            "model": f"{info.cells} x {info.cell}" if is_string else info.cell,
        },
        "origin": {"name": "bms-daemon", "sw_version": version("bms-daemon")},
        "components": {key: entity | {"unique_id": f"{device_id}_{key}"} for key, entity in components.items()},
    }
    return discovery_topic(settings, rig, channel), json.dumps(message, separators=(",", ":")).encode()


def _device_id(rig: str, channel: str) -> str:
    """An id may hold no dot. The digest keeps `a.b` from `a_b`, and `a_b/c` from `a/b_c`."""
    digest = hashlib.sha256(f"{rig}/{channel}".encode()).hexdigest()[:8]
    return f"bms_{rig}_{channel}_{digest}".replace(".", "_")


def _measurement(sensor: _Sensor) -> dict[str, object]:
    # Home Assistant shows the text `None` as unknown, where arithmetic on a null would keep the old value on show.
    scaled = f"(x * {sensor.scale}) | round({sensor.decimals})"
    entity = {
        "name": sensor.name,
        "value_template": f"{{% set x = {sensor.expression} %}}{{{{ {scaled} if x is number else None }}}}",
        "unit_of_measurement": sensor.unit,
        "suggested_display_precision": sensor.decimals,
        "state_class": "measurement",
        "device_class": sensor.device_class,
        "entity_category": "diagnostic" if sensor.diagnostic else None,
    }
    return {option: value for option, value in entity.items() if value is not None}

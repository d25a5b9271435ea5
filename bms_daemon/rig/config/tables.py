"""The tables of a rig's config file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from bms_daemon.cell import Cell, preset_names
from bms_daemon.core.labels import Label
from bms_daemon.core.records import EventKind
from bms_daemon.estimation.names import DEFAULT_FILTER, FilterName
from bms_daemon.journal.journal import JournalSettings
from bms_daemon.mqtt.discovery import DiscoverySettings
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.mqtt.topics import NAME_PATTERN
from bms_daemon.rig.config.ranges import MAX_CHANNELS, expand_ranges
from bms_drivers import InputError
from bms_drivers.device import MAX_CELLS
from bms_drivers.settings import DeviceSettings
from bms_drivers.toml_file import Table, read_toml, require_utf8_path, validate
from bms_drivers.versions import format_version

CONFIG_VERSION = 3  # each adds keys to the one before
PROCEDURE_VERSION = 3  # each adds keys and steps to the one before
MAX_STEPS = 100_000  # with the repeats written out
MAX_DEPTH = 8
BLOCK_NAME = r"\w[\w.-]{0,63}"
MIN_PERIOD_S = 0.001
MAX_PERIOD_S = 3600.0
DEVICE_KEYS = ("device", "current_device", "temperature_device", "control_device", "charge_device")
USUAL_EVENTS: tuple[EventKind, ...] = (
    "trip", "still_tripped", "output_off_failed", "guard_lost", "device_lost", "chamber_failed",
    "test_ended", "cycler_idle", "procedure_paused", "journal_nearly_full", "journal_full", "journal_failed",
    "journal_held", "state_dir_lost", "output_found_on", "auto_resumed", "procedure_refused", "subscription_refused",
    "operator_needed",
)  # fmt: skip


def _check_name(name: str) -> str:
    if not re.fullmatch(NAME_PATTERN, name):
        raise ValueError("a name goes into topics. Use 1 to 64 of A-Z, a-z, 0-9, `_`, and after the first `-` or `.`.")
    return name


def _check_block_name(name: str) -> str:
    if not re.fullmatch(BLOCK_NAME, name):
        raise ValueError("a block's name is one word, such as capacity_check. Use up to 64 letters, digits and `_`.")
    return name


Name = Annotated[str, AfterValidator(_check_name)]
BlockName = Annotated[str, AfterValidator(_check_block_name)]


class ProcedureTable(Table):
    """One `step`, a list of `steps`, or another `procedure` by its name or file, `repeat` times."""

    version: int = Field(default=PROCEDURE_VERSION, ge=1)
    description: str = ""
    step: str | None = None
    steps: list["ProcedureTable"] | None = Field(default=None, min_length=1, max_length=10_000)
    procedure: str | None = Field(default=None, max_length=1000)
    profile: str | None = None  # the file that `{profile}` stands for
    repeat: int = Field(default=1, ge=1, le=MAX_STEPS)
    name: BlockName | None = None
    until: str | None = Field(default=None, max_length=300)  # ends the repeat
    capacity: BlockName | None = None  # the block whose last capacity is 1C in here
    period: str | None = Field(default=None, max_length=300)  # for the steps in here that have none

    _check_version = format_version(PROCEDURE_VERSION)

    @model_validator(mode="before")
    @classmethod
    def _expand_shorthand(cls, data: Any) -> Any:
        """A bare text names a procedure; in a list of steps it is a step."""
        if isinstance(data, str):
            return {"procedure": data}
        if isinstance(data, list):
            data = {"steps": data}
        if not isinstance(data, dict):
            return data
        steps = data.get("steps")
        if isinstance(steps, str):
            steps = [text.strip() for text in steps.replace("\n", ";").split(";") if text.strip()]
        if isinstance(steps, list):
            return data | {"steps": [{"step": item} if isinstance(item, str) else item for item in steps]}
        return data

    @model_validator(mode="after")
    def _has_one_content(self) -> Self:
        if sum(part is not None for part in (self.step, self.steps, self.procedure)) != 1:
            raise ValueError("give either `steps`, a list, or `procedure`, a name or a file.")
        return self

    @property
    def names_a_source(self) -> bool:
        """Whether its steps may change while it does not, as it names another procedure or a file of currents."""
        follows = self.step is not None and self.step.lstrip().lower().startswith("follow")
        return follows or self.procedure is not None or any(part.names_a_source for part in self.steps or ())


class LimitSettings(Table):
    """A channel's `limits` table. What it leaves out comes from the cell file."""

    min_cell_v: float | None = Field(default=None, ge=0)
    max_cell_v: float | None = Field(default=None, gt=0)
    max_discharge_a: float | None = Field(default=None, gt=0)
    max_charge_a: float | None = Field(default=None, gt=0)
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    min_charge_temperature_c: float | None = None
    max_charge_temperature_c: float | None = None
    require_temperature: bool | None = Field(default=None, strict=True)
    max_stray_a: float | None = Field(default=None, gt=0)
    max_reading_age_s: float | None = Field(default=None, gt=0)
    breach_polls: int = Field(default=2, ge=1, le=2)


class AlertSettings(Table):
    """The addresses stay out of the config, as most hold a password or a token."""

    urls_file: Path | None = None
    urls_env: str | None = None
    events: tuple[EventKind, ...] = USUAL_EVENTS
    period_s: float = Field(default=60.0, ge=1, le=86_400)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.urls_file is None) == (self.urls_env is None):
            raise ValueError("give one of urls_file and urls_env")
        return self


class ChannelConfig(Table):
    cell: str | Cell
    cell_id: Label | None = None
    cells: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    period_s: float = Field(default=1.0, ge=MIN_PERIOD_S, le=MAX_PERIOD_S)
    filter: FilterName = DEFAULT_FILTER
    initial_soc: float | None = Field(default=None, ge=0, le=1)
    initial_soc_sigma: float | None = Field(default=None, ge=0, le=1)
    capacity_ah: float | None = Field(default=None, ge=1e-9, le=1e9)
    current_accuracy_a: float | None = Field(default=None, ge=1e-12, le=1e6)
    control: bool = Field(default=False, strict=True)
    auto_resume: bool = Field(default=False, strict=True)
    max_auto_resumes_per_day: int = Field(default=5, ge=1, le=1000)
    limits: LimitSettings = LimitSettings()
    device: DeviceSettings
    current_device: DeviceSettings | None = None
    temperature_device: DeviceSettings | None = None
    control_device: DeviceSettings | None = None
    charge_device: DeviceSettings | None = None
    chamber: str | None = None
    procedure: ProcedureTable | None = None
    test: Label | None = None  # the name under which `procedure` runs
    procedures: dict[Name, ProcedureTable] = Field(default_factory=dict)

    @property
    def output_keys(self) -> list[str]:
        """The device tables that control would drive."""
        return ["control_device" if self.control_device else "device", *["charge_device"] * bool(self.charge_device)]

    @field_validator("cell", mode="before")
    @classmethod
    def _read_inline_cell(cls, cell: Any) -> Any:
        if isinstance(cell, dict):
            return Cell.model_validate({"name": f"{cell.get('chemistry', 'inline')} cell"} | cell)
        if not (cell and isinstance(cell, str | Cell)):
            raise ValueError("give a preset's name, a cell file, or a table of datasheet numbers.")
        return cell

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if (self.procedure or self.procedures) and not self.control:
            raise ValueError("a procedure drives the instrument. Set control = true, or remove it.")
        if self.auto_resume and not self.control:
            raise ValueError("auto_resume drives the instrument. Set control = true, or remove it.")
        if self.test and not self.procedure:
            raise ValueError("`test` names the run of `procedure`. Give one, or send begin_test instead.")
        age_s = self.limits.max_reading_age_s
        if age_s is not None and age_s < 1.5 * self.period_s:
            raise ValueError("limits.max_reading_age_s would pass between two polls. Make it 1.5 period_s or more.")
        return self


class RigConfig(Table):
    path: Path  # of the file itself; not a key
    version: int = Field(default=CONFIG_VERSION, ge=1)
    rig: Name
    state_dir: Path = Path("state")
    mqtt: MqttSettings = MqttSettings(embedded=True)
    journal: JournalSettings = JournalSettings()
    alerts: AlertSettings | None = None
    home_assistant: DiscoverySettings | None = None
    chambers: dict[Name, DeviceSettings] = Field(default_factory=dict, max_length=MAX_CHANNELS)
    channels: dict[Name, ChannelConfig] = Field(min_length=1)

    _check_version = format_version(CONFIG_VERSION)

    @field_validator("channels", mode="before")
    @classmethod
    def _expand_ranges(cls, channels: Any) -> Any:
        return expand_ranges(channels) if isinstance(channels, Mapping) else channels


def load_config(path: str | Path) -> RigConfig:
    return parse_config(read_toml(Path(path)), Path(path))


def parse_config(data: Mapping[str, Any], path: Path) -> RigConfig:
    """Validate the content of the config file `path`, and take its relative paths from that file's folder."""
    require_utf8_path(path)
    if "path" in data:
        raise InputError(f"{path}: path: unknown key. Check its spelling and its table, or remove it.")
    config = validate(RigConfig, {**data, "path": path}, path)

    for name, channel in config.channels.items():
        if channel.chamber is not None and channel.chamber not in config.chambers:
            raise InputError(f"{path}: channels.{name}.chamber: there is no such chamber. Add a [chambers.NAME] table.")

    chamber_at: dict[object, str] = {}
    for name, chamber in config.chambers.items():
        other = chamber_at.setdefault((chamber.port, str(getattr(chamber, "address", 1))), name)
        if other != name:
            raise InputError(f"{path}: chambers.{name}: this is {other} again. Let its channels name that one.")

    def anchor(relative: Path) -> Path:
        if "\0" in str(relative):
            raise InputError(f"{path}: the path {str(relative)!r} holds a NUL. Put a Windows path in single quotes.")
        return path.absolute().parent / os.path.expanduser(relative)  # noqa: PTH111 - Path's raises for an unknown user

    mqtt_files = {key: anchor(value) for key, value in config.mqtt if isinstance(value, Path)}
    channels = {
        name: channel
        if isinstance(channel.cell, Cell)
        or channel.cell in preset_names()
        or not (Path(channel.cell).suffix or anchor(Path(channel.cell)).exists())
        else channel.model_copy(update={"cell": str(anchor(Path(channel.cell)))})
        for name, channel in config.channels.items()
    }
    mqtt = config.mqtt.model_copy(update=mqtt_files)
    alerts = config.alerts
    if alerts and alerts.urls_file:
        alerts = alerts.model_copy(update={"urls_file": anchor(alerts.urls_file)})
    anchored = {"state_dir": anchor(config.state_dir), "mqtt": mqtt, "alerts": alerts, "channels": channels}
    require_utf8_path(anchor(config.state_dir))
    return config.model_copy(update=anchored)

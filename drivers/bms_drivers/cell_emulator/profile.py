"""The format of a cell emulator's profile, and of the table that names one."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from bms_drivers.device import MAX_CELLS
from bms_drivers.profile import Command, PositiveCurrent, ProfileHeader, Scale, template_of
from bms_drivers.scpi.profile import MAX_STEPS, ScpiLink
from bms_drivers.toml_file import Table

ROLE = "cell_emulator"  # the name of its table, which no channel of the daemon has
CHANNEL_NAMES = ("n", "first", "last", "channels")

Template = Annotated[Command, template_of(*CHANNEL_NAMES)]


class Step(Table):
    """A command. With `query`, the reply to that must be the number `reads`."""

    command: Template
    query: Template | None = None
    reads: float | None = None

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if (self.query is None) != (self.reads is None):
            raise ValueError("give query and reads together")
        return self


class Switch(Table):
    on: Template
    off: Template
    query: Template


class Setting(Table):
    """What is sent is the value divided by `scale`."""

    command: Annotated[Command, template_of(*CHANNEL_NAMES, "value", "current_limit_a")]
    query: Template | None = None
    scale: Scale = 1.0

    @model_validator(mode="after")
    def _check_placeholder(self) -> Self:
        if "{value}" not in self.command:
            raise ValueError('command must say where the number goes, as in "SOUR{n}:VOLT {value}"')
        return self


class Measurement(Table):
    query: Template
    scale: Scale = 1.0
    timeout_s: float | None = Field(default=None, ge=0.001, le=60)  # a longer one for all would slow switching off


class CellEmulatorProfile(ProfileHeader):
    """A command with `{n}` is sent for each channel, and any other once."""

    driver: Literal["cell-emulator"]
    link: ScpiLink = ScpiLink()
    channels: int = Field(ge=1, le=MAX_CELLS)
    rated_v: float = Field(gt=0)
    rated_a: float = Field(gt=0)
    setup: tuple[
        Annotated[Step, BeforeValidator(lambda step: {"command": step} if isinstance(step, str) else step)], ...
    ] = Field(default=(), max_length=MAX_STEPS)
    current_limit: Annotated[
        tuple[Setting, ...], BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)
    ] = Field(default=(), max_length=MAX_STEPS)
    voltage: Setting
    apply: Template | None = None  # after the voltages, where they take effect only together
    current: Measurement
    output: Switch

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        if self.channels > 1 and "{n}" not in self.voltage.command:
            raise ValueError("voltage.command: must say where the channel's number goes, as {n}")
        if not self.current_limit and "{current_limit_a}" not in self.voltage.command:
            raise ValueError("current_limit: missing. Add it, or put {current_limit_a} in voltage.command.")
        if self.output.on == self.output.off:
            raise ValueError("output: on and off must differ")
        return self


class CellEmulatorOptions(ScpiLink):
    """The window and the limit protect the device under test, which only its owner knows. So they have no default."""

    min_cell_v: float = Field(ge=0)
    max_cell_v: float = Field(gt=0)
    current_limit_a: float = Field(ge=1e-4)
    first_channel: int = Field(default=1, ge=1, le=MAX_CELLS)
    positive_current: PositiveCurrent = "discharge"

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.min_cell_v >= self.max_cell_v:
            raise ValueError("min_cell_v must be below max_cell_v")
        return self

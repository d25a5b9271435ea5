"""The format of a SCPI profile."""

from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from bms_drivers.device import MAX_CELLS
from bms_drivers.links.settings import LinkSettings
from bms_drivers.profile import Command, ProfileHeader, Scale, WindowValue, template_of
from bms_drivers.toml_file import Table

MAX_STEPS = 32

Terminator = Literal["\n", "\r\n", "\r"]


class ScpiLink(LinkSettings):
    terminator: Terminator = "\n"


class Measurement(Table):
    """Value = reply x scale + offset. Fields with the same query share one."""

    query: Command
    index: int | None = Field(default=None, ge=0, lt=MAX_CELLS)  # where the reply is a list
    items: int | None = Field(default=None, ge=1, le=MAX_CELLS)  # the length that the list must have
    scale: Scale = 1.0
    offset: float = 0.0
    invalid: tuple[float, ...] = Field(default=(), max_length=MAX_STEPS)


class Fields(Table):
    voltage_v: Measurement | None = None
    current_a: Measurement | None = None
    temperature_c: Measurement | None = None
    time_s: Measurement | None = None
    cell_voltage_v: Measurement | None = None  # the list from `index` on

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if all(field is None for _, field in self):
            raise ValueError("give at least one of " + ", ".join(type(self).model_fields))
        return self


class Step(Table):
    """A command. With `query`, the reply to that must be one of the words in `expect`."""

    command: Annotated[Command, template_of(*get_args(WindowValue))]
    query: Command | None = None
    expect: tuple[Annotated[str, Field(pattern=r"^[A-Za-z]+$")], ...] = ()

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if bool(self.query) != bool(self.expect):
            raise ValueError("give query and expect together")
        return self


class Switch(Table):
    on: Command
    off: Command
    query: Command | None = None


class SetPoint(Table):
    """What is sent is the current divided by `scale`."""

    command: Annotated[Command, template_of("value")]
    query: Command | None = None
    scale: Scale = 1.0
    tolerance_a: float = Field(default=0.002, ge=0)  # for the read-back, beside 1 % of the set point

    @model_validator(mode="after")
    def _check_placeholder(self) -> Self:
        if "{value}" not in self.command:
            raise ValueError('command must say where the number goes, as in "CURR {value}"')
        return self


class Control(Table):
    output: Switch
    current_a: SetPoint | None = None
    max_discharge_a: float = Field(default=0.0, ge=0)
    max_charge_a: float = Field(default=0.0, ge=0)
    remote: tuple[Command, ...] = Field(default=(), max_length=MAX_STEPS)  # before arming and before switching off
    arm: tuple[
        Annotated[Step, BeforeValidator(lambda step: {"command": step} if isinstance(step, str) else step)], ...
    ] = Field(default=(), max_length=MAX_STEPS)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if bool(self.current_a) != bool(self.max_discharge_a or self.max_charge_a):
            raise ValueError("give current_a together with the instrument's max_discharge_a, max_charge_a or both")
        return self


class ScpiProfile(ProfileHeader):
    driver: Literal["scpi"]
    link: ScpiLink = ScpiLink()
    serial_terminator: Terminator | None = None  # where it differs from that on TCP
    only_if: Command | None = None  # a query for the output's state, where the fields cannot be asked while it is off
    fields: Fields
    control: Control | None = None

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


class ScpiOptions(ScpiLink):
    range_a: float | None = None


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
    reported_soc: Measurement | None = None

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if all(field is None for _, field in self):
            raise ValueError("give at least one of " + ", ".join(type(self).model_fields))
        return self


class Step(Table):
    """A command. With `query`, the reply to that must be one of the words in `expect`, or the number `reads`."""

    command: Annotated[Command, template_of(*get_args(WindowValue))]
    query: Command | None = None
    expect: tuple[Annotated[str, Field(pattern=r"^[A-Za-z]+$")], ...] = ()
    reads: float | WindowValue | None = None
    optional: bool = False  # an instrument that does not know the query only earns a warning

    @model_validator(mode="after")
    def _check_pair(self) -> Self:
        if bool(self.query) != bool(self.expect) + (self.reads is not None):
            raise ValueError("give query and expect together, or query and reads")
        if self.optional and not self.query:
            raise ValueError("optional needs a query")
        return self


class Switch(Table):
    on: Command
    off: Command
    query: Command | None = None


class Setting(Table):
    command: Annotated[Command, template_of("value")]

    @model_validator(mode="after")
    def _check_placeholder(self) -> Self:
        if "{value}" not in self.command:
            raise ValueError('command must say where the number goes, as in "CURR {value}"')
        return self


class SetPoint(Setting):
    """What is sent is the current divided by `scale`."""

    query: Command | None = None
    scale: Scale = 1.0
    tolerance_a: float = Field(default=0.002, ge=0)  # for the read-back, beside 1 % of the set point


class Ranges(Setting):
    query: Command | None = None
    tops_a: tuple[Annotated[float, Field(gt=0)], ...] = Field(min_length=1, max_length=MAX_STEPS)


class Compliance(Setting):
    query: Command
    wide_v: float = Field(gt=0)  # above any cell that may be connected


class Clamped(Table):
    """An item of the voltage's reply, whose bits in `mask` equal `bits` while the source holds that voltage."""

    index: int = Field(ge=0, lt=MAX_CELLS)
    mask: int = Field(ge=1)
    bits: int = Field(ge=0)


class Control(Table):
    output: Switch
    current_a: SetPoint | None = None
    max_discharge_a: float = Field(default=0.0, ge=0)
    max_charge_a: float = Field(default=0.0, ge=0)
    remote: tuple[Command, ...] = Field(default=(), max_length=MAX_STEPS)  # before arming and before switching off
    release: tuple[Command, ...] = Field(default=(), max_length=MAX_STEPS)  # once the output is off
    errors: Command | None = None  # the query for the next entry of the error queue
    range: Ranges | None = None
    compliance: Compliance | None = None
    arm: tuple[
        Annotated[Step, BeforeValidator(lambda step: {"command": step} if isinstance(step, str) else step)], ...
    ] = Field(default=(), max_length=MAX_STEPS)

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if bool(self.current_a) != bool(self.max_discharge_a or self.max_charge_a):
            raise ValueError("give current_a together with the instrument's max_discharge_a, max_charge_a or both")
        if (self.range or self.compliance) and not (self.current_a and self.output.query):
            raise ValueError("range and compliance need current_a, and a query in output")
        return self


class ScpiProfile(ProfileHeader):
    driver: Literal["scpi"]
    link: ScpiLink = ScpiLink()
    serial_terminator: Terminator | None = None  # where it differs from that on TCP
    only_if: Command | None = None  # a query for the output's state, where the fields cannot be asked while it is off
    clamped: Clamped | None = None
    fields: Fields
    control: Control | None = None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if (self.clamped or (self.control and self.control.compliance)) and not self.fields.voltage_v:
            raise ValueError("clamped and control.compliance need fields.voltage_v")
        return self

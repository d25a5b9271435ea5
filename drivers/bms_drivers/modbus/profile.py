"""The format of a Modbus profile."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, field_validator, model_validator

from bms_drivers.device import MAX_CELLS
from bms_drivers.links.settings import LinkSettings
from bms_drivers.profile import Command, ProfileHeader, Scale, WindowValue, template_of
from bms_drivers.toml_file import Table

RAW_RANGES: Mapping[str, tuple[float, float]] = {
    "u16": (0, 2**16 - 1),
    "i16": (-(2**15), 2**15 - 1),
    "u32": (0, 2**32 - 1),
    "i32": (-(2**31), 2**31 - 1),
    "f32": (-3.4e38, 3.4e38),
}
MAX_REGISTERS_A_READ = 125
MAX_ENTRIES = 32
SET_POINT_VALUES = ("current_a", "magnitude_a")
TRIP_CURRENT = "trip_current_a"


class ModbusLink(LinkSettings):
    address: int = Field(default=1, ge=0, le=255)
    framing: Literal["tcp", "rtu"] | None = None  # by default, that of the port
    resend_after_s: float | None = Field(default=None, ge=0.01, le=60)  # for a device that ignores many reads


class Register(Table):
    address: int = Field(ge=0, le=0xFFFF)
    table: Literal["holding", "input", "coil"] = "holding"
    type: Literal["u16", "i16", "u32", "i32", "f32"] = "u16"
    word_order: Literal["high_first", "low_first"] = "high_first"

    @property
    def words(self) -> int:
        return 1 if self.type in ("u16", "i16") else 2

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.address + self.words > 0x10000:
            raise ValueError("runs past the last address, 65535")
        if self.table == "coil" and self.type != "u16":
            raise ValueError("a coil is one bit. Remove its type.")
        return self


class Flag(Register):
    bit: int | None = Field(default=None, ge=0)

    @model_validator(mode="after")
    def _check_bit(self) -> Self:
        if self.bit is not None and (self.type == "f32" or self.bit >= 16 * self.words):
            raise ValueError(f"the type {self.type} has no bit {self.bit}")
        return self


class Helper(Flag):
    """A named register that fields and writes refer to."""

    table: Literal["holding", "input"] = "holding"
    once: bool = False  # read at first contact and after each fault, not at each poll
    alone: bool = False  # in a request of its own


class Scaled(Register):
    """Value = raw x scale x times x 10^exponent + offset."""

    scale: Scale = 1.0
    offset: float = 0.0
    times: str | None = None
    exponent: str | None = None


class Measurement(Scaled):
    table: Literal["holding", "input"] = "holding"
    invalid: tuple[float, ...] = Field(default=(), max_length=MAX_ENTRIES)  # raw "not available" markers
    valid: tuple[float, float] | None = None  # the lowest and highest true value
    negate_if: str | None = None
    only_if: str | None = None
    otherwise: "Measurement | None" = None

    @model_validator(mode="after")
    def _check_markers(self) -> Self:
        bits = 16 * self.words
        for marker in self.invalid:
            fits = marker % 1 == 0 and -(2 ** (bits - 1)) <= marker < 2**bits
            if not (abs(marker) <= RAW_RANGES["f32"][1] if self.type == "f32" else fits):
                raise ValueError(f"invalid: {marker:g} is not a raw value of the type {self.type}")
        if self.valid and self.valid[0] >= self.valid[1]:
            raise ValueError("valid: give the lowest value, then the highest")
        if len(list(self.alternatives())) > 4:
            raise ValueError("otherwise: nested more than three deep")
        return self

    def alternatives(self) -> Iterator["Measurement"]:
        yield self
        if self.otherwise:
            yield from self.otherwise.alternatives()

    def names(self) -> list[str]:
        return [name for name in (self.times, self.exponent, self.negate_if, self.only_if) if name is not None]


class Current(Measurement):
    near_zero: float = Field(default=0, ge=0)  # up to this raw size, a current whose `negate_if` flickers is 0


class Probes(Measurement):
    count: int = Field(default=1, ge=1, le=MAX_ENTRIES)  # the hottest is taken


class MoreProbes(Probes):
    otherwise: None = None
    unless_same_as: str | None = None  # a register in the same scale, which some firmware merely repeats here


class Temperature(Probes):
    also: tuple[MoreProbes, ...] = Field(default=(), max_length=MAX_ENTRIES)  # probes at other addresses


class Cells(Measurement):
    otherwise: None = None
    count: int | str  # a number, or the name of a `once` register that holds it
    spare_slots: bool = False  # slots after the last cell read 0 or a marker
    present: str | None = None  # the name of a register with a bit set for each slot in use

    @field_validator("count")
    @classmethod
    def _check_count(cls, count: int | str) -> int | str:
        if isinstance(count, int) and not 1 <= count <= MAX_CELLS:
            raise ValueError(f"must be from 1 to {MAX_CELLS}")
        return count

    def names(self) -> list[str]:
        return super().names() + ([] if self.present is None else [self.present])


class Soc(Measurement):
    byte: Literal["high", "low"] | None = None  # where it shares its register

    @model_validator(mode="after")
    def _check_byte(self) -> Self:
        if self.byte and self.type != "u16":
            raise ValueError("byte takes half of a u16. Remove the type.")
        return self


class Fields(Table):
    current_a: Current | None = None
    voltage_v: Measurement | None = None
    temperature_c: Temperature | None = None
    time_s: Measurement | None = None
    cell_voltage_v: Cells | None = None
    reported_soc: Soc | None = None

    @model_validator(mode="after")
    def _check_not_empty(self) -> Self:
        if not self.given():
            raise ValueError("give at least one of " + ", ".join(type(self).model_fields))
        return self

    def given(self) -> dict[str, Measurement]:
        return {name: field for name, field in self if field is not None}

    def measurements(self) -> Iterator[tuple[str, Measurement]]:
        """Each field, its alternatives, and further probes."""
        for name, field in self.given().items():
            yield from ((name, each) for each in (*field.alternatives(), *getattr(field, "also", ())))


class Model(Table):
    """Values that hold while each register in `when` lies in its range."""

    when: dict[str, tuple[int, int]]
    values: dict[str, float]


class SetPoint(Scaled):
    table: Literal["holding", "coil"] = "holding"


class Write(SetPoint):
    value: float | str
    optional: bool = False  # an instrument that lacks the register only earns a warning
    lower_if_refused: bool = False  # then the highest raw value that it takes is written

    @field_validator("value")
    @classmethod
    def _check_value(cls, value: float | str) -> float | str:
        names = (*SET_POINT_VALUES, TRIP_CURRENT, *get_args(WindowValue))
        if isinstance(value, str) and value not in names:
            raise ValueError("must be a number, or one of " + ", ".join(names))
        return value


class Switch(Register):
    table: Literal["holding", "coil"] = "holding"
    on: int = 1
    off: int = 0

    @model_validator(mode="after")
    def _check_states(self) -> Self:
        low, high = (0, 1) if self.table == "coil" else RAW_RANGES[self.type]
        if self.on == self.off or not (low <= self.on <= high and low <= self.off <= high):
            raise ValueError(f"on and off must differ, and lie from {low} to {high}")
        return self


Writes = Annotated[tuple[Write, ...], Field(max_length=MAX_ENTRIES)]
Switches = Annotated[
    tuple[Switch, ...],
    Field(min_length=1, max_length=MAX_ENTRIES),
    BeforeValidator(lambda output: [output] if isinstance(output, dict) else output),
]
Rating = Annotated[float, Field(ge=0)] | str | None


class Control(Table):
    output: Switches
    current_a: SetPoint | None = None  # one signed set point; or else the two lists below
    discharge: Writes = ()
    charge: Writes = ()
    max_discharge_a: Rating = None
    max_charge_a: Rating = None
    remote: Writes = ()  # before arming and before switching off
    release: Writes = ()  # once the output is off
    arm: Writes = ()
    read_back: bool = False  # of `arm` and the set point, before the output goes on
    arm_text: tuple[Annotated[Command, template_of(*get_args(WindowValue))], ...] = ()
    is_on: Flag | None = None  # by default `output` is read back
    spare_writes: bool = False  # read `output` first, and write it only to change it
    cuts_off_below_a: float = Field(default=0.0, ge=0)  # it may switch itself off at a smaller current, as chargers do

    @model_validator(mode="after")
    def _check_writes(self) -> Self:
        if self.current_a and (self.discharge or self.charge):
            raise ValueError("give current_a, or discharge and charge, not both")
        for key, writes in (("discharge", self.discharge), ("charge", self.charge)):
            if writes and not any(write.value in SET_POINT_VALUES for write in writes):
                raise ValueError(f'{key}: one write must have value = "magnitude_a" or "current_a"')
        if any(write.value in (*SET_POINT_VALUES, TRIP_CURRENT) for write in self.arm):
            raise ValueError("arm: no current is known yet. Move that write to discharge or charge.")
        for key, writes in (("remote", self.remote), ("release", self.release)):
            if any(isinstance(write.value, str) or write.times or write.exponent for write in writes):
                raise ValueError(f"{key}: must write plain numbers, so that switching off depends on nothing")
        if any(w.optional or w.lower_if_refused for w in (*self.remote, *self.release, *self.discharge, *self.charge)):
            raise ValueError("optional and lower_if_refused belong only in arm")
        return self

    def names(self) -> list[str]:
        writes = [*self.arm, *self.discharge, *self.charge, *([self.current_a] if self.current_a else [])]
        used = [name for write in writes for name in (write.times, write.exponent)]
        return [name for name in (*used, self.max_discharge_a, self.max_charge_a) if isinstance(name, str)]


class ModbusProfile(ProfileHeader):
    driver: Literal["modbus"]
    link: ModbusLink = ModbusLink()
    addressing: Literal["registers", "bytes"] = "registers"
    max_gap: int = Field(default=0, ge=0, le=MAX_REGISTERS_A_READ)  # unused registers that one request may span
    max_count: int = Field(default=MAX_REGISTERS_A_READ, ge=2, le=MAX_REGISTERS_A_READ)
    sign_from_config: bool = False
    registers: dict[str, Helper] = Field(default={}, max_length=MAX_ENTRIES)
    models: tuple[Model, ...] = Field(default=(), max_length=256)
    fields: Fields
    control: Control | None = None

    @property
    def bytes_an_address(self) -> int:
        return 1 if self.addressing == "bytes" else 2

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        from_models = set.intersection(*(set(model.values) for model in self.models)) if self.models else set()
        used = [(f"fields.{key}", name) for key, field in self.fields.measurements() for name in field.names()]
        used += [("control", name) for name in (self.control.names() if self.control else ())]
        for key, name in used:
            if name not in self.registers and name not in from_models:
                raise ValueError(f"{key}: {name!r} is not defined. Add it to [registers], or to each of [[models]].")
        for probes in self.fields.temperature_c.also if self.fields.temperature_c else ():
            if probes.unless_same_as not in (None, *self.registers):
                raise ValueError(f"unless_same_as: {probes.unless_same_as!r} is not defined. Add it to [registers].")
        for name in (name for model in self.models for name in model.when if name not in self.registers):
            raise ValueError(f"models.when: {name!r} is not defined. Add it to [registers].")
        return self

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        cells = self.fields.cell_voltage_v
        if cells and isinstance(cells.count, str):
            counter = self.registers.get(cells.count)
            if not (counter and counter.once):
                raise ValueError("fields.cell_voltage_v.count: give a number, or name a register with once = true")
        for key, field in self.fields.measurements():
            count = getattr(field, "count", 1)
            if isinstance(count, int) and not self.fits(field, count):
                raise ValueError(f"fields.{key}: runs past the last address, 65535")
        read = [*self.registers.values(), *(field for _, field in self.fields.measurements())]
        if self.addressing == "bytes" and any(register.address % 2 for register in read):
            raise ValueError('with addressing = "bytes" every address must be even')
        return self

    def fits(self, register: Register, count: int) -> bool:
        return register.address + 2 * register.words * count / self.bytes_an_address <= 0x10000

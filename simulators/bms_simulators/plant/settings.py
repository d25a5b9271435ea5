"""The tables that describe a simulated plant: `[plant]`, `[sensors]` and `[load]`."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, Field, InstanceOf, PlainValidator, ValidationInfo, field_validator, model_validator

from bms_daemon.cell import Cell, load_cell, preset_names
from bms_drivers import InputError
from bms_drivers.device import MAX_CELLS
from bms_drivers.toml_file import Table, validate
from bms_simulators.plant.faults import MAX_FAULTS, MAX_TIME_S, Celsius, Fault, Seconds

MIN_STEP_S = 0.001


def _one_or_each(least: float, most: float) -> PlainValidator:
    """A union of the two would report each mistake twice, under keys that the file does not have."""

    def number(value: Any, place: str = "") -> float:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if least <= float(value) <= most and not isinstance(value, bool):
                return float(value)
        raise ValueError(f"{place}must be a number from {least:g} to {most:g}")

    def check(given: object) -> float | tuple[float, ...]:
        if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
            return number(given)
        values = list(itertools.islice(given, MAX_CELLS + 1))
        if not 1 <= len(values) <= MAX_CELLS:
            raise ValueError(f"give one number, or a list with one for each of up to {MAX_CELLS} cells")
        return tuple(number(value, f"cell {cell}: ") for cell, value in enumerate(values, 1))

    return PlainValidator(check)


Soc = Annotated[float | tuple[float, ...], _one_or_each(0, 1)]
Factor = Annotated[float | tuple[float, ...], _one_or_each(0.001, 100)]
Spread = Annotated[float, Field(ge=0, le=0.5)]
Gain = Annotated[float, Field(ge=-100, le=100)]
Signed = Annotated[float, Field(ge=-1e5, le=1e5)]
Magnitude = Annotated[float, Field(ge=0, le=1e5)]
Resolution = Annotated[float, Field(ge=1e-12, le=1e5)]


def as_cell(cell: str | Path | Cell | Mapping[str, Any]) -> Cell:
    if isinstance(cell, Mapping):
        return validate(Cell, named_cell(cell), "cell")
    if not isinstance(cell, str | os.PathLike | Cell):
        raise InputError("cell: give a preset's name, a cell file, or a dict of datasheet numbers.")
    return cell if isinstance(cell, Cell) else load_cell(cell)


def named_cell(table: Mapping[str, Any]) -> dict[str, Any]:
    return {"name": f"{table.get('chemistry', 'inline')} cell", **table}


class PlantSettings(Table):
    """How the plant differs from the cell file. A spread is the half-width of the range that a string's cells span."""

    cell: Annotated[str, Field(min_length=1)] | InstanceOf[Cell] | None = None
    cells: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    parallel: int = Field(default=1, ge=1, le=10_000)
    initial_soc: Soc = 0.8
    capacity_factor: Factor = 1.0
    resistance_factor: Factor = 1.0
    soc_spread: Spread = 0.0
    capacity_spread: Spread = 0.0
    resistance_spread: Spread = 0.0
    ambient_c: Celsius = 25.0
    initial_temperature_c: Celsius | None = None
    self_heating: bool = False
    heat_capacity_j_per_k: float | None = Field(default=None, ge=0.01, le=1e9)
    cooling_w_per_k: float | None = Field(default=None, ge=1e-6, le=1e6)
    hysteresis_v: float | None = Field(default=None, ge=0, le=10)
    hysteresis_rate: float | None = Field(default=None, ge=0, le=1e4)
    # Shares, in 100 equivalent full cycles at 25 degC.
    capacity_loss_per_100_cycles: float = Field(default=0.0, ge=0, lt=1)
    resistance_rise_per_100_cycles: float = Field(default=0.0, ge=0, le=100)
    fade_activation_j_per_mol: float = Field(default=30e3, ge=0, le=200e3)

    def count_cells(self) -> int:
        """`cells`, or else the length of the lists. Raises `InputError` where they disagree."""
        lengths = {key: len(value) for key, value in self if isinstance(value, tuple)}
        count = self.cells or next(iter(lengths.values()), 1)
        for key, length in lengths.items():
            if length != count:
                raise InputError(
                    f"plant.{key}: has {length} values, but there are {count} cells. "
                    "Give one for each cell, or one number for all."
                )
        return count


class SensorSettings(Table):
    """Noise is one sigma. The voltage keys hold for each cell."""

    voltage_noise_v: Magnitude = 0.001
    voltage_offset_v: Signed = 0.0
    voltage_gain: Gain = 1.0
    voltage_step_v: Resolution | None = None
    current_noise_a: Magnitude | None = None  # a thousandth of 1C
    current_offset_a: Signed = 0.0
    current_gain: Gain = 1.0
    current_step_a: Resolution | None = None
    temperature_noise_c: Magnitude = 0.05
    temperature_offset_c: Signed = 0.0
    temperature_step_c: Resolution | None = None


def _given(table: BaseModel, *keys: str) -> int:
    return sum(getattr(table, key) is not None for key in keys)


class LoadStep(Table):
    duration_s: float = Field(ge=MIN_STEP_S, le=MAX_TIME_S)
    current_a: Signed | None = None
    c_rate: Gain | None = None

    @model_validator(mode="after")
    def _check_current(self) -> Self:
        if _given(self, "current_a", "c_rate") != 1:
            raise ValueError("give current_a or c_rate, and only one; a rest is current_a = 0")
        return self


class LoadSettings(Table):
    """Positive discharges. With no key at all, the load is the pattern `dynamic`."""

    current_a: Signed | None = None
    c_rate: Gain | None = None
    steps: tuple[LoadStep, ...] | None = Field(default=None, min_length=1)
    file: Path | None = None
    pattern: Literal["dynamic", "discharge", "charge"] | None = None
    scale: Gain = 1.0
    repeat: bool = True
    at_s: Seconds = 0.0  # it rests until then
    min_cell_v: Magnitude | None = None
    max_cell_v: Magnitude | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if _given(self, "current_a", "c_rate", "steps", "file", "pattern") > 1:
            raise ValueError("give only one of current_a, c_rate, steps, file and pattern")
        if self.min_cell_v is not None and self.max_cell_v is not None and self.min_cell_v >= self.max_cell_v:
            raise ValueError("min_cell_v must be below max_cell_v")
        return self


class Setup(Table):
    """All that one plant is made from, beside its cell file."""

    seed: int = Field(default=0, ge=0)
    plant: PlantSettings = PlantSettings()
    sensors: SensorSettings = SensorSettings()
    load: LoadSettings | None = None
    faults: tuple[Fault, ...] = Field(default=(), max_length=MAX_FAULTS)

    @field_validator("faults", "commands", "expect", mode="before", check_fields=False)
    @classmethod
    def _require_a_list(cls, tables: object, info: ValidationInfo) -> object:
        if not isinstance(tables, list | tuple):
            raise ValueError(f"is a list. Start each with [[{info.field_name}]], in double brackets.")
        return tables

    def anchored(self, folder: Path) -> Self:
        """With its relative paths taken from `folder`."""
        changes: dict[str, Table] = {}
        if isinstance(self.plant.cell, str) and self.plant.cell not in preset_names():
            changes["plant"] = self.plant.model_copy(update={"cell": str(folder / self.plant.cell)})
        if self.load and self.load.file:
            changes["load"] = self.load.model_copy(update={"file": folder / self.load.file})
        return self.model_copy(update=changes)

    def over(self, base: "Setup") -> "Setup":
        """`base`, with what this one states in its place: key by key, but the load whole, and the faults added."""
        return Setup(
            seed=self.seed if "seed" in self.model_fields_set else base.seed,
            plant=base.plant.model_copy(update={key: getattr(self.plant, key) for key in self.plant.model_fields_set}),
            sensors=base.sensors.model_copy(update=self.sensors.model_dump(exclude_unset=True)),
            load=self.load or base.load,
            faults=base.faults + self.faults,
        )

"""A device file: the device under test, its battery, and what it must achieve."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from bms_daemon.cell import Cell, preset_names
from bms_drivers import InputError
from bms_drivers.toml_file import Table, read_toml, validate
from bms_drivers.versions import format_version
from bms_simulators.dut.settings import DutSettings, Switch
from bms_simulators.plant.settings import as_cell
from bms_simulators.scenarios.expectations import Points

VERSION = 1
USUAL_MAX_C = 60.0  # for a cell file that names no limit
# How far from the cell's own range a threshold may lie. One that is further out is in another unit, or mistyped.
MOST_OF_FULL_V, LEAST_OF_EMPTY_V = 1.2, 0.5
COLDEST_C, LOWEST_MAX_C, MOST_ABOVE_LIMIT_C = -60.0, 30.0, 40.0

Source = str | os.PathLike[str] | Mapping[str, Any]
Duration = Annotated[float, Field(gt=0, le=1e6)]
Volts = Annotated[float, Field(gt=0)]


class Thresholds(Table):
    """What the suite asks for, and how hard it makes the conditions. None follows from the cell file."""

    max_soc_error: float = Field(default=0.05, gt=0, le=0.25)
    converge_s: Duration = 900.0
    cut_off_s: Duration = 5.0
    hold_s: Duration = 600.0
    every_cell: Switch | None = None  # where it is cheap, unless given
    max_spread: Points = 0.02
    balance_s: Duration | None = None
    max_cell_v: Volts | None = None
    min_cell_v: Volts | None = None
    max_temperature_c: float | None = None
    over_margin_v: Volts | None = None
    under_margin_v: Volts | None = None
    margin_c: float = Field(default=15.0, gt=0)
    max_lateness_s: Duration | None = None

    c_rate: float = Field(default=1.0, ge=0.01, le=20)
    rest_s: Duration = 180.0
    start_error: float = Field(default=0.3, gt=0, le=0.6)
    offset_c_rate: float = Field(default=0.05, ge=0.001, le=1)
    cold_c: float = 0.0
    worn_capacity: float = Field(default=0.8, ge=0.3, le=1)
    worn_resistance: float = Field(default=1.5, ge=1, le=10)
    start_spread: float = Field(default=0.05, gt=0, le=0.5)

    @model_validator(mode="after")
    def _check_that_doing_nothing_fails(self) -> Self:
        for start, goal in (("start_error", "max_soc_error"), ("start_spread", "max_spread")):
            if getattr(self, start) <= getattr(self, goal):
                raise ValueError(f"{start} must be above {goal}, or a device that does nothing would pass")
        return self


class DeviceFile(DutSettings):
    version: int = Field(default=VERSION, ge=1, strict=True)
    thresholds: Thresholds = Thresholds()

    _check_version = format_version(VERSION)

    @cached_property
    def cell_model(self) -> Cell:
        given = self.cell
        is_file = isinstance(given, str) and given not in preset_names() and Path(given).suffix
        try:
            return as_cell(str(self.folder / str(given)) if is_file else given)
        except InputError as error:
            raise InputError(f"{self.path}: cell: {error}") from None

    @property
    def capacity_ah(self) -> float:
        return self.cell_model.capacity_ah * self.parallel

    @property
    def max_temperature_c(self) -> float:
        return self.thresholds.max_temperature_c or self.cell_model.limits.max_temperature_c or USUAL_MAX_C


def load_device_file(source: Source, thresholds: Mapping[str, Any] | None = None) -> DeviceFile:
    """From a path, or from the file's content as a dict. `thresholds` go over the file's."""
    path, data = (Path("device"), source) if isinstance(source, Mapping) else (Path(source), read_toml(Path(source)))
    if "path" in data:
        raise InputError(f"{path}: path: unknown key. Check its spelling and its table, or remove it.")
    own = data.get("thresholds", {})
    changes = {"thresholds": {**own, **thresholds}} if thresholds and isinstance(own, Mapping) else {}
    device = validate(DeviceFile, {**data, **changes, "path": path}, path)
    _require_thresholds_near_cell(device)
    return device


def _require_thresholds_near_cell(device: DeviceFile) -> None:
    cell, given = device.cell_model, device.thresholds
    limits, span_v = cell.limits, cell.full_v - cell.empty_v
    limit_c = limits.max_temperature_c or USUAL_MAX_C
    ranges = {
        "max_cell_v": (cell.empty_v, max(MOST_OF_FULL_V * cell.full_v, limits.max_cell_v)),
        "min_cell_v": (min(LEAST_OF_EMPTY_V * cell.empty_v, limits.min_cell_v), cell.full_v),
        "over_margin_v": (0.0, span_v),
        "under_margin_v": (0.0, span_v),
        "max_temperature_c": (min(LOWEST_MAX_C, limit_c), max(limit_c, USUAL_MAX_C) + MOST_ABOVE_LIMIT_C),
        "margin_c": (0.0, device.max_temperature_c),
        "cold_c": (COLDEST_C, device.max_temperature_c),
    }
    for key, (low, high) in ranges.items():
        value = getattr(given, key)
        if key in given.model_fields_set and value is not None and not low <= value <= high:
            unit = "volts for one cell" if key.endswith("_v") else "degC"
            raise InputError(
                f"{device.path}: thresholds.{key}: {value:g} is far from the range of {cell.name}. "
                f"Give {low:.3g} to {high:.3g}, in {unit}."
            )

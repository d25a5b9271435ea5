"""What a cell file holds."""

import hashlib
from functools import lru_cache
from typing import Annotated, Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from bms_daemon.cell import arrhenius
from bms_daemon.cell.curves import (
    MAX_TEMPERATURES,
    SOC_GRID,
    Curve,
    Floats,
    NonNegativeParameter,
    Parameter,
    PositiveParameter,
    sample_parameter,
)
from bms_daemon.cell.datasheet import Chemistry, typical_model
from bms_daemon.cell.filter_settings import FilterSettings
from bms_daemon.cell.tables import MAX_RC_PAIRS, ROOM_TEMPERATURE_C, Tables
from bms_daemon.core.errors import InputError
from bms_daemon.core.toml_file import Table, format_version

CELL_FILE_VERSION = 2  # adds keys to version 1
_LIMIT_MARGIN = 0.012  # of full_v: 50 mV on a 4.2 V cell
_HIGHEST_MODULE_V = 1000.0
_DEFAULT_ERROR = 0.0012  # of full_v: 5 mV on a 4.2 V cell
_SHORTEST_TAU_S = 1e-6

Positive = Annotated[float, Field(strict=True, ge=1e-9, le=1e9)]
Efficiency = Annotated[float, Field(strict=True, ge=0.5, le=1.5)]


class RcPair(Table):
    """With `saturation_a` = s the pair is driven by s asinh(i / s) instead of i, as charge transfer is."""

    r_ohm: NonNegativeParameter
    c_f: PositiveParameter | None = None
    tau_s: PositiveParameter | None = None
    saturation_a: PositiveParameter | None = None

    @model_validator(mode="after")
    def _has_one_time_constant(self) -> Self:
        if (self.c_f is None) == (self.tau_s is None):
            raise ValueError("give either c_f or tau_s.")
        return self


class Hysteresis(Table):
    """A voltage that nears +`voltage_v` on charge and -`voltage_v` on discharge, by 1/e for each 1/`rate` of SOC."""

    voltage_v: NonNegativeParameter
    rate: Positive


class Coverage(Table):
    """What a model was fitted to. The currents are the largest means over four minutes that most SOCs saw."""

    discharge_a: Annotated[float, Field(strict=True, ge=0, le=1e9)]
    charge_a: Annotated[float, Field(strict=True, ge=0, le=1e9)]
    passes: Annotated[float, Field(strict=True, ge=0, le=1e9)] = 1.0  # over the whole range of SOC


class Model(Table):
    ocv_v: Parameter
    r0_ohm: NonNegativeParameter
    rc: Annotated[tuple[RcPair, ...], Field(max_length=MAX_RC_PAIRS)] = ()
    hysteresis: Hysteresis | None = None
    relative_capacity: PositiveParameter | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    error_v: PositiveParameter | None = None
    activation_energy_j_per_mol: Annotated[float, Field(strict=True, ge=0, le=1e5)] | None = None
    coverage: Coverage | None = None

    @field_validator("ocv_v")
    @classmethod
    def _rises(cls, curves: tuple[Curve, ...]) -> tuple[Curve, ...]:
        for curve in curves:
            ocv_v = curve.sample(continue_slope=True)
            dips_v = np.maximum.accumulate(ocv_v) - ocv_v
            # Published polynomials and measured plateaus ripple a little.
            if dips_v.max() > 0.02 * np.ptp(ocv_v):
                raise ValueError(
                    f"must rise with SOC, but is {dips_v.max():.3g} V down at SOC {SOC_GRID[dips_v.argmax()]:.3g}. "
                    "Write polynomials in rising powers, and tables over SOC, not depth of discharge."
                )
        return curves

    @field_validator("relative_capacity")
    @classmethod
    def _is_flat(cls, curves: tuple[Curve, ...] | None) -> tuple[Curve, ...] | None:
        if any(np.ptp(curve.sample()) > 1e-9 for curve in curves or ()):
            raise ValueError("cannot vary with SOC. Give one `value` for each temperature.")
        return curves

    @model_validator(mode="after")
    def _has_few_temperatures(self) -> Self:
        if len(self.temperatures_c()) > MAX_TEMPERATURES:
            raise ValueError(f"more than the limit of {MAX_TEMPERATURES} different temperatures. Share them.")
        return self

    def temperatures_c(self) -> list[float]:
        """Every temperature at which some parameter is given."""
        parameters = [self.ocv_v, self.r0_ohm, self.relative_capacity, self.error_v]
        parameters += [part for pair in self.rc for part in (pair.r_ohm, pair.c_f, pair.tau_s, pair.saturation_a)]
        parameters += [self.hysteresis.voltage_v] if self.hysteresis else []
        given_c = {curve.temperature_c for curves in parameters for curve in curves or ()}
        return sorted(value for value in given_c if value is not None) or [ROOM_TEMPERATURE_C]


class CellLimits(Table):
    min_cell_v: Annotated[float, Field(strict=True)]
    max_cell_v: Positive
    max_discharge_a: Positive | None = None
    max_charge_a: Positive | None = None
    min_temperature_c: Annotated[float, Field(strict=True)] | None = None
    max_temperature_c: Annotated[float, Field(strict=True)] | None = None
    min_charge_temperature_c: Annotated[float, Field(strict=True)] | None = None
    max_charge_temperature_c: Annotated[float, Field(strict=True)] | None = None
    # False where the charge limits are for sustained charging, which the pulses of somebody else's load may pass.
    monitor_charge: Annotated[bool, Field(strict=True)] = True

    @model_validator(mode="after")
    def _are_in_order(self) -> Self:
        for quantity in ("cell_v", "temperature_c", "charge_temperature_c"):
            low, high = getattr(self, f"min_{quantity}"), getattr(self, f"max_{quantity}")
            if low is not None and high is not None and low >= high:
                raise ValueError(f"min_{quantity} must be below max_{quantity}.")
        return self


class _Datasheet(Table):
    chemistry: Chemistry
    capacity_ah: Positive
    empty_v: Positive
    full_v: Positive

    @model_validator(mode="after")
    def _voltages_are_in_order(self) -> Self:
        if self.empty_v >= self.full_v:
            raise ValueError("empty_v must be below full_v.")
        if self.full_v > _HIGHEST_MODULE_V:
            raise ValueError(f"full_v is above {_HIGHEST_MODULE_V:g}. Give it and empty_v in volts, and of one cell.")
        return self


class Cell(Table):
    """A cell, or a module treated as one. `empty_v` and `full_v` are the cut-off and the charge voltage.

    Given a `chemistry` and no `model`, it is a datasheet cell, whose model is a typical one.
    """

    version: Annotated[int, Field(strict=True, ge=1)] = CELL_FILE_VERSION
    name: Annotated[str, Field(min_length=1, max_length=200)]
    description: str = ""
    credit: str = ""
    chemistry: Chemistry | None = None
    capacity_ah: Positive
    empty_v: Positive
    full_v: Positive
    limits: CellLimits
    model: Model
    filters: FilterSettings = FilterSettings()

    _check_version = format_version(CELL_FILE_VERSION)

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        if "model" not in data:
            data = data | {"model": _datasheet_model(data)}
        empty_v, full_v, limits = data.get("empty_v"), data.get("full_v"), data.get("limits", {})
        if not isinstance(limits, dict):
            return data
        # Where the voltages are unusable their own errors say so; the stand-ins keep `limits` out of that message.
        defaults = {"min_cell_v": 0.0, "max_cell_v": 1e9}
        if isinstance(empty_v, int | float) and isinstance(full_v, int | float) and 0 < empty_v < full_v < 1e6:
            margin_v = _LIMIT_MARGIN * full_v
            defaults = {"min_cell_v": round(empty_v - margin_v, 3), "max_cell_v": round(full_v + margin_v, 3)}
        return data | {"limits": defaults | limits}

    @model_validator(mode="after")
    def _voltages_agree(self) -> Self:
        if self.empty_v >= self.full_v:
            raise ValueError("empty_v must be below full_v.")
        middle_v = float(self.ocv_v(0.5))
        if not self.empty_v <= middle_v <= self.full_v:
            raise ValueError(
                f"model.ocv_v: {middle_v:.4g} V at SOC 0.5 is outside empty_v to full_v. Give all in volts."
            )
        return self

    @property
    def is_datasheet(self) -> bool:
        """Whether the model is only typical of the chemistry, and the capacity only a rating."""
        return self.chemistry is not None and self.model == _datasheet_model(dict(self))

    @property
    def tables(self) -> Tables:
        """The model on a grid. Keep the result: finding it again hashes the whole model."""
        return _sample(self.model, self.capacity_ah, self.full_v)

    def ocv_v(self, soc: ArrayLike, temperature_c: ArrayLike = ROOM_TEMPERATURE_C) -> Floats:
        return self.tables.at(soc, temperature_c).ocv_v

    def r0_ohm(self, soc: ArrayLike, temperature_c: ArrayLike = ROOM_TEMPERATURE_C) -> Floats:
        return self.tables.at(soc, temperature_c).r0_ohm

    def checked_capacity_ah(self, given_ah: float | None) -> float:
        """The capacity that a user gives in place of this one, or else this one."""
        capacity_ah = self.capacity_ah if given_ah is None else given_ah
        if not 1e-3 <= capacity_ah / self.capacity_ah <= 1e4:
            raise InputError(f"a capacity of {capacity_ah:g} Ah cannot be {self.name}'s. Give it in Ah, above zero.")
        return capacity_ah

    def fingerprint(self) -> str:
        """Changes with the model, but not with names, limits or filter settings."""
        model = self.model_dump_json(include={"capacity_ah", "model"}, exclude_defaults=True)
        return hashlib.sha256(model.encode()).hexdigest()[:16]

    def replace(self, **changes: object) -> "Cell":
        """A validated copy with these top-level keys changed."""
        kept = {key: value for key, value in self if key != "model" or not self.is_datasheet}
        return Cell.model_validate(kept | changes)


def _datasheet_model(data: dict[str, Any]) -> Model:
    if data.get("chemistry") is None:
        raise ValueError(
            "model: is missing. Give a [model], or for a cell known only from its datasheet a chemistry: "
            f"{', '.join(get_args(Chemistry))}."
        )
    sheet = _Datasheet.model_validate({key: data[key] for key in _Datasheet.model_fields if key in data})
    return Model.model_validate(typical_model(sheet.chemistry, sheet.capacity_ah, sheet.empty_v, sheet.full_v))


@lru_cache(maxsize=32)
def _sample(model: Model, capacity_ah: float, full_v: float) -> Tables:
    given_c, activation = np.array(model.temperatures_c()), model.activation_energy_j_per_mol
    temperature_c = arrhenius.extended(given_c) if activation else given_c
    factors = arrhenius.resistance_factors(temperature_c, given_c, activation or 0.0)[:, None]

    def grid(curves: tuple[Curve, ...] | None, default: float = 0.0) -> Floats:
        return sample_parameter(curves or (Curve(value=default),), temperature_c)

    def tau_s(pair: RcPair) -> Floats:
        return np.maximum(grid(pair.tau_s) if pair.tau_s else grid(pair.r_ohm) * grid(pair.c_f), _SHORTEST_TAU_S)

    return Tables.stack(
        temperature_c,
        ocv_v=sample_parameter(model.ocv_v, temperature_c, continue_slope=True),
        r0_ohm=factors**arrhenius.OHMIC_SHARE * grid(model.r0_ohm),
        capacity_ah=capacity_ah * grid(model.relative_capacity, 1.0),
        hysteresis_v=grid(model.hysteresis.voltage_v if model.hysteresis else None),
        error_v=grid(model.error_v, _DEFAULT_ERROR * full_v),
        pairs=[(factors * grid(pair.r_ohm), tau_s(pair), grid(pair.saturation_a)) for pair in model.rc],
    )

"""A model parameter: a constant, a polynomial or a table over SOC, at one temperature or at several."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BeforeValidator, Field, WrapSerializer, model_validator

from bms_daemon.core.toml_file import Table

Floats = NDArray[np.float64]

SOC_GRID: Floats = np.linspace(0.0, 1.0, 401)
MAX_TEMPERATURES = 64
LARGEST_VALUE = 1e12

Number = Annotated[float, Field(strict=True, ge=-LARGEST_VALUE, le=LARGEST_VALUE)]


class Curve(Table):
    """One of `value`, `polynomial` (rising powers of SOC), or `soc` with `values`."""

    temperature_c: Annotated[float, Field(strict=True, ge=-100, le=200)] | None = None
    value: Number | None = None
    polynomial: Annotated[tuple[Number, ...], Field(min_length=1, max_length=21)] | None = None
    soc: Annotated[tuple[Number, ...], Field(min_length=2, max_length=10_001)] | None = None
    values: tuple[Number, ...] | None = None

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        forms = (self.value, self.polynomial, self.soc)
        if sum(form is not None for form in forms) != 1 or (self.soc is None) != (self.values is None):
            raise ValueError("give one of `value`, `polynomial`, or `soc` with `values`.")
        if self.soc is not None and self.values is not None:
            if len(self.soc) != len(self.values):
                raise ValueError(f"`soc` has {len(self.soc)} entries and `values` {len(self.values)}. Make them equal.")
            steps = np.diff(self.soc)
            if not (np.all(steps > 0) or np.all(steps < 0)):
                raise ValueError("`soc` must rise, or fall, from each entry to the next. Sort it and drop repeats.")
            if min(self.soc) < -0.5 or max(self.soc) > 1.5:
                raise ValueError("`soc` runs from 0 to 1. Divide percentages by 100.")
        return self

    def sample(self, *, continue_slope: bool = False) -> Floats:
        """The values on `SOC_GRID`. Beyond a table's ends they are held, or continued along its end slopes."""
        if self.soc is None or self.values is None:
            coefficients = self.polynomial or (self.value or 0.0,)
            return np.asarray(np.polynomial.polynomial.polyval(SOC_GRID, coefficients), dtype=np.float64)
        order = np.argsort(self.soc)
        soc, values = np.array(self.soc)[order], np.array(self.values)[order]
        sampled: Floats = np.interp(SOC_GRID, soc, values)
        if continue_slope:
            slopes = np.diff(values) / np.diff(soc)
            sampled += slopes[0] * np.minimum(SOC_GRID - soc[0], 0) + slopes[-1] * np.maximum(SOC_GRID - soc[-1], 0)
        return sampled


def sample_parameter(curves: Sequence[Curve], temperature_c: Floats, *, continue_slope: bool = False) -> Floats:
    """The parameter at each of these temperatures (rows) and each SOC of `SOC_GRID` (columns)."""
    own_c = [curve.temperature_c or 0.0 for curve in curves]
    weights = np.array([np.interp(temperature_c, own_c, unit) for unit in np.eye(len(curves))])
    return np.asarray(weights.T @ np.array([curve.sample(continue_slope=continue_slope) for curve in curves]))


def _as_curves(written: object) -> object:
    if isinstance(written, int | float):
        return ({"value": written},)
    if isinstance(written, dict | Curve):
        return (written,)
    if isinstance(written, list | tuple) and written and all(isinstance(item, dict | Curve) for item in written):
        return written
    raise ValueError(
        "write a number, { polynomial = [...] }, { soc = [...], values = [...] }, "
        "or a list of such tables, each with its temperature_c."
    )


def _by_temperature(curves: tuple[Curve, ...]) -> tuple[Curve, ...]:
    if len(curves) > MAX_TEMPERATURES:
        raise ValueError(f"more than the limit of {MAX_TEMPERATURES} temperatures. Drop some.")
    if len(curves) > 1 and any(curve.temperature_c is None for curve in curves):
        raise ValueError("with several curves, give each its temperature_c.")
    ordered = tuple(sorted(curves, key=lambda curve: curve.temperature_c or 0.0))
    for colder, warmer in pairwise(ordered):
        if colder.temperature_c == warmer.temperature_c:
            raise ValueError(f"two curves are at {colder.temperature_c:g} degC. Keep one.")
    return ordered


def _as_written(curves: tuple[Curve, ...], serialize: Callable[[Any], Any]) -> Any:
    if len(curves) > 1 or curves[0].temperature_c is not None:
        return serialize(curves)
    return serialize(curves)[0] if curves[0].value is None else curves[0].value


def _never_negative(curves: tuple[Curve, ...]) -> tuple[Curve, ...]:
    return _require(curves, lambda values: values > -1e-12, "must not be negative")


def _positive(curves: tuple[Curve, ...]) -> tuple[Curve, ...]:
    return _require(curves, lambda values: values > 0, "must be above zero")


def _require(curves: tuple[Curve, ...], holds: Callable[[Floats], NDArray[np.bool_]], rule: str) -> tuple[Curve, ...]:
    for curve in curves:
        values = curve.sample()
        if not holds(values).all():
            worst = int(values.argmin())
            raise ValueError(f"{rule}, but is {values[worst]:.4g} at SOC {SOC_GRID[worst]:.3g}. Correct it there.")
    return curves


Parameter = Annotated[
    tuple[Curve, ...], BeforeValidator(_as_curves), AfterValidator(_by_temperature), WrapSerializer(_as_written)
]
NonNegativeParameter = Annotated[Parameter, AfterValidator(_never_negative)]
PositiveParameter = Annotated[Parameter, AfterValidator(_positive)]

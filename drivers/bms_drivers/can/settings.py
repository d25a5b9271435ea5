"""The keys of a CAN device's table."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from bms_drivers.device import MAX_CELLS
from bms_drivers.links.settings import SerialSettings
from bms_drivers.profile import PositiveCurrent, Scale
from bms_drivers.toml_file import Table

Name = Annotated[str, Field(min_length=1, max_length=200)]
Names = Annotated[tuple[Name, ...], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


class Source(Table):
    """Value = the signal as the DBC scales it x scale + offset."""

    signal: Names = Field(min_length=1, max_length=1)  # "Signal", or "Message.Signal"
    scale: Scale = 1.0
    offset: float = 0.0
    invalid: tuple[float, ...] = Field(default=(), max_length=32)  # raw
    valid_if: dict[Name, int] = Field(default_factory=dict, max_length=16)  # other signals, and their raw values
    max_age_s: float | None = Field(default=None, ge=0.001, le=86_400)


class Series(Source):
    """Several cells or probes: a list of signals, one name in which {n} counts, or one signal and its `index`."""

    signal: Names = Field(min_length=1, max_length=MAX_CELLS)
    first: int | None = Field(default=None, ge=0)
    count: int | None = Field(default=None, ge=1, le=MAX_CELLS)
    index: Name | None = None  # a signal of the same frame that says whose value this is

    @model_validator(mode="after")
    def _check_index(self) -> Self:
        if self.index and (self.first is None or len(self.signal) > 1):
            raise ValueError("with `index`, give one signal, and as `first` the index of the first cell or probe")
        return self


class Sources(Table):
    """In this order: the first that is given sets the pace."""

    current_a: Source | None = None
    voltage_v: Source | None = None
    cell_voltage_v: Series | None = None
    temperature_c: Series | None = None
    time_s: Source | None = None
    reported_soc: Source | None = None

    @model_validator(mode="after")
    def _check_any(self) -> Self:
        if not self.model_fields_set:
            raise ValueError('give at least one, such as fields.current_a = { signal = "Current" }')
        return self


class CanOptions(SerialSettings):
    dbc: str = Field(min_length=1, pattern=r"^[^\x00]*$")
    fields: Sources
    positive_current: PositiveCurrent = "discharge"
    timeout_s: float | None = Field(default=None, ge=0.001, le=86_400)
    max_age_s: float | None = Field(default=None, ge=0.001, le=86_400)
    bitrate: int | None = Field(default=None, ge=1000, le=1_000_000)
    acknowledge: bool = Field(default=False, strict=True)
    bus_options: dict[Name, bool | int | float | str] = Field(default_factory=dict, max_length=32)  # for python-can
    baud: int = Field(default=115_200, ge=50, le=12_000_000)  # of an slcan adapter's serial line


def laid_over(profile: Mapping[str, Any], table: Mapping[str, Any]) -> dict[str, Any]:
    """A table can change one key of one field, and keep the rest of its profile. Another signal starts afresh."""
    merged = {**profile, **table}
    ours, theirs = table.get("fields"), profile.get("fields")
    if isinstance(ours, dict) and isinstance(theirs, dict):
        merged["fields"] = theirs | ours
        for name in ours.keys() & theirs.keys():
            if isinstance(ours[name], dict) and isinstance(theirs[name], dict) and "signal" not in ours[name]:
                merged["fields"][name] = theirs[name] | ours[name]
    return merged

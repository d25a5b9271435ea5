"""The snapshot's format. Each quantity of a cell is a list, with one number for each cell of the string."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence, Sized
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from bms_daemon.cell.curves import Floats
from bms_daemon.core.toml_file import refuse_newer
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.snapshots import version1, version2

SNAPSHOT_VERSION = 3
LARGEST_SOC, LARGEST_CORRELATION, ROUNDING = 5.0, 2.0, 1e-9


def _numbers_of(dtype: np.dtype[np.void]) -> tuple[str, ...]:
    return tuple(name for name in dtype.names or () if not dtype[name].shape and not name.startswith("unused"))


CHANNEL_FIELDS, CELL_FIELDS = _numbers_of(at.CHANNEL), _numbers_of(at.CELL)
MEMBER_FIELDS = ("log_weight", "weight", "peak_weight")
PAST_FIELDS = {f"past_{name}": state for state, name in enumerate(at.CIRCUIT_NAMES) if state != at.SOC}


class Identity(BaseModel):
    """Which filter on which cell."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    model: str  # the cell file's fingerprint
    filter: str
    cells: int
    capacity_ah: Annotated[float, Field(gt=0)]
    full_v: Annotated[float, Field(gt=0)] | None = None


class FilterState(BaseModel):
    """One filter's state on every cell."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    states: dict[str, list[float]]
    covariance: dict[str, dict[str, list[float]]]  # each pair of states once
    cell_memory: dict[str, list[float | None]]  # null is a number that is not known yet

    def require_whole(self, cells: int) -> None:
        lists: list[Sized] = [*self.states.values(), *self.cell_memory.values()]
        lists += [values for row in self.covariance.values() for values in row.values()]
        if any(len(values) != cells for values in lists):
            raise ValueError("a list has not one number for each cell")
        if "soc" not in self.states or any(name not in self.covariance.get(name, {}) for name in self.states):
            raise ValueError("the SOC or a variance is missing")
        if not self._is_possible():
            raise ValueError("it holds impossible numbers")

    def _is_possible(self) -> bool:
        """The bounds are wide, so that rounding never costs a sound state."""
        variances = {name: np.array(self.covariance[name][name]) + ROUNDING for name in self.states}
        if min(self.covariance["soc"]["soc"], default=0) < 0 or any((each <= 0).any() for each in variances.values()):
            return False
        sigmas = {name: np.sqrt(variance) for name, variance in variances.items()}
        return (
            all(abs(soc) <= LARGEST_SOC for soc in self.states["soc"])
            and all(inverse_soh > 0 for inverse_soh in self.states.get("inverse_soh", ()))
            and all(
                (np.abs(values) / LARGEST_CORRELATION / sigmas[name] <= sigmas[other]).all()
                for name in sigmas
                for other, values in self.covariance[name].items()
                if other in sigmas
            )
        )


class _Whole(Identity, FilterState):
    channel_memory: dict[str, float | None]

    @abstractmethod
    def others(self) -> list[FilterState]:
        """The further filters that this version keeps."""

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        self.require_whole(self.cells)
        for state in self.others():
            state.require_whole(self.cells)
        return self


class _Version2(_Whole):
    version: Literal[2]
    cautious: FilterState | None = None

    def others(self) -> list[FilterState]:
        return [self.cautious] if self.cautious else []


class Snapshot(_Whole):
    """Its own states are the circuit's, with the published SOC."""

    version: Literal[3]
    bank: dict[str, FilterState] = {}  # `joint`'s filters

    def others(self) -> list[FilterState]:
        return list(self.bank.values())


def pack(identity: Identity, channel: Records, cells: Records) -> dict[str, Any]:
    memory = {name: cells[name] for name in CELL_FIELDS}
    memory |= {name: cells["past"][:, state] for name, state in PAST_FIELDS.items()}
    bank = {
        name: _pack_filter(
            at.STATE_NAMES,
            cells["bank_x"][:, member],
            cells["bank_p"][:, member],
            {field: cells[field][:, member] for field in MEMBER_FIELDS},
        )
        for member, name in enumerate(at.MEMBER_NAMES if identity.filter == "joint" else ())
    }
    return {
        "version": SNAPSHOT_VERSION,
        **identity.model_dump(),
        **_pack_filter(at.CIRCUIT_NAMES, cells["x"], cells["p"], memory),
        **({"bank": bank} if bank else {}),
        "channel_memory": {name: _with_nulls(channel[name].tolist())[0] for name in CHANNEL_FIELDS},
    }


def _pack_filter(names: Sequence[str], x: Floats, p: Floats, memory: dict[str, Any]) -> dict[str, Any]:
    covariance = np.moveaxis(p, 0, -1)
    return {
        "states": dict(zip(names, x[:, : len(names)].T.tolist(), strict=True)),
        "covariance": {
            name: dict(zip(names, covariance[row, : row + 1].tolist(), strict=False)) for row, name in enumerate(names)
        },
        "cell_memory": {name: _with_nulls(values.tolist()) for name, values in memory.items()},
    }


def parse(data: object) -> Snapshot:
    """Read a snapshot of any released version, or raise ValueError."""
    if not isinstance(data, Mapping):
        raise ValueError("the saved filter state is damaged: it is not a table")
    refuse_newer(data.get("version"), SNAPSHOT_VERSION, "the saved filter state")
    try:
        table = version1.migrate(data) if data.get("version") == 1 else dict(data)
        if table.get("version") == 2:
            table = version2.migrate(_Version2.model_validate(table).model_dump())
        return Snapshot.model_validate(table)
    except ValidationError as error:
        first = error.errors()[0]
        problem = ": ".join([*map(str, first["loc"][:2]), first["msg"].removeprefix("Value error, ")])
        raise ValueError(f"the saved filter state is damaged: {problem}") from None


def _with_nulls(values: list[float]) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values]

"""A filter's state as plain JSON."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.layout import Records

SNAPSHOT_VERSION = 1  # raise it with any change to CHANNEL or CELL

_ROWS, _COLUMNS = np.tril_indices(at.STATES)
# A cell is x, then P, then its other fields. P is symmetric, so half of it will do.
_KEPT = np.r_[: at.STATES, (1 + _ROWS) * at.WIDTH + _COLUMNS, (1 + at.STATES) * at.WIDTH : at.CELL.itemsize // 8]


def pack(identity: Mapping[str, object], channel: Records, cells: Records) -> dict[str, Any]:
    """The numbers go as base64 of little-endian doubles: exact, and far cheaper than their decimal text."""
    kept = cells.view(np.float64).reshape(len(cells), -1).take(_KEPT, axis=1)
    numbers = np.concatenate([channel.view(np.float64), kept.ravel()]).astype("<f8", copy=False)
    return {"version": SNAPSHOT_VERSION, **identity, "state": base64.b64encode(numbers.tobytes()).decode()}


def unpack(snapshot: object, identity: Mapping[str, object], count: int) -> tuple[Records, Records]:
    """Return the channel and its cells, or raise ValueError."""
    if not isinstance(snapshot, Mapping):
        raise ValueError("the saved filter state is damaged: it is not a table")
    for key, expected in {"version": SNAPSHOT_VERSION, **identity}.items():
        if snapshot.get(key) != expected:
            raise ValueError(f"the saved filter state has {key} {snapshot.get(key)!r}, but this one has {expected!r}")
    channel, cells = np.zeros(1, at.CHANNEL), np.zeros(count, at.CELL)
    try:
        numbers = np.frombuffer(base64.b64decode(snapshot["state"], validate=True), "<f8")
        shared, kept = np.split(numbers, [at.CHANNEL.itemsize // 8])
        channel.view(np.float64)[:] = shared
        cells.view(np.float64).reshape(count, -1)[:, _KEPT] = kept.reshape(count, len(_KEPT))
    except (KeyError, TypeError, ValueError):
        raise ValueError("the saved filter state is damaged: its numbers cannot be read") from None
    cells["p"][:, _COLUMNS, _ROWS] = cells["p"][:, _ROWS, _COLUMNS]
    finite = [cells["x"], cells["p"], channel["time_s"], channel["current_a"], channel["temperature_c"]]
    sound = (cells["p"][:, at.SOC, at.SOC] >= 0) & (cells["x"][:, at.DRAIN] > 0)
    if not (all(np.isfinite(values).all() for values in finite) and sound.all()):
        raise ValueError("the saved filter state is damaged: it holds impossible numbers")
    return channel, cells

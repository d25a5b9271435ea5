"""The streaming estimator: a thin wrapper that owns the kernel's arrays."""

import math
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bms_daemon.cell import Cell, CellLimits, load_cell
from bms_daemon.cell.curves import Floats
from bms_daemon.core.bounds import MAX_CELLS
from bms_daemon.core.errors import InputError
from bms_daemon.estimation import snapshots
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.compiling import compile_entry
from bms_daemon.estimation.kernel.landmarks import UNKNOWN_SOC_SIGMA
from bms_daemon.estimation.kernel.layout import IN_VOLTAGE, OUT_ALERTS, OUT_CELL_SOC
from bms_daemon.estimation.kernel.rows import advance
from bms_daemon.estimation.kernel_records import new_cells, new_channel, new_setup, new_steps, set_soc
from bms_daemon.estimation.names import DEFAULT_FILTER, FILTERS
from bms_daemon.estimation.tuning import TUNED, Tuning

SET_SOC_SIGMA = 0.01
_LEAST_SIGMA = 1e-9
_LEAST_ACCURACY_A = 1e-12


class Alert(NamedTuple):
    kind: str
    message: str


_ALERTS = {
    at.INCONSISTENT: Alert(
        "filter_inconsistent",
        "The voltage does not fit the filter's state. Was the cell swapped, a lead lost, or a wrong cell file used?",
    ),
    at.SIGN_WRONG: Alert(
        "current_sign_wrong",
        "The voltage rises with discharge current. Current must be positive on discharge: reverse its sign, "
        "and start the filter afresh with new_cell.",
    ),
    at.MODEL_MISMATCH: Alert(
        "model_mismatch",
        "The model does not foretell this cell's voltage, so SOC is now mostly counted, with a wider sigma. "
        "Check the cell file, or fit one to logs at this load and temperature.",
    ),
}


class Estimate(NamedTuple):
    """What the filter makes of one sample. A number that is not known is None."""

    soc: float
    soc_sigma: float
    innovation_v: float | None
    innovation_sigma_v: float | None
    nis: float | None
    r0_ohm: float | None
    capacity_ah: float | None
    soh: float | None
    current_offset_a: float | None
    time_to_empty_s: float | None
    alerts: tuple[Alert, ...]
    cell_soc: Sequence[float]
    time_to_cutoff_s: float | None = None
    discharge_limit_a: float | None = None
    charge_limit_a: float | None = None
    discharge_limit_w: float | None = None
    charge_limit_w: float | None = None
    capacity_sigma_ah: float | None = None


_unpack_summary = struct.Struct(f"{OUT_CELL_SOC}d").unpack_from  # four times as quick as a view's `tolist`
_ALERTS_FIELD = Estimate._fields.index("alerts")
_UNKNOWN_TO_JOINT = (
    at.OUT_INNOVATION, at.OUT_INNOVATION_SIGMA, at.OUT_NIS, at.OUT_TIME_TO_EMPTY, at.OUT_TIME_TO_CUTOFF,
)  # fmt: skip
_OF_JOINT_ONLY = (*at.RESULTS[at.OUT_R0 : at.OUT_TIME_TO_EMPTY], *at.RESULTS[at.OUT_TIME_TO_CUTOFF :])


class Estimator:
    """Estimates the SOC of one cell, or of `cells` in series, from samples in time order."""

    def __init__(
        self,
        cell: Cell,
        filter: str = DEFAULT_FILTER,
        cells: int = 1,
        initial_soc: float | None = None,
        initial_soc_sigma: float | None = None,
        capacity_ah: float | None = None,
        current_accuracy_a: float | None = None,
        limits: CellLimits | None = None,
        *,
        tuning: Tuning = TUNED,
    ) -> None:
        """`current_accuracy_a` is the most that the meter may be out. `limits` stand in for the cell file's."""
        if filter not in FILTERS:
            raise InputError(f"no filter is called {filter!r}. Give one of {', '.join(FILTERS)}.")
        if not 1 <= cells <= MAX_CELLS:
            raise InputError(f"cells is {cells}. Give 1 to {MAX_CELLS}.")
        if current_accuracy_a is not None and not _LEAST_ACCURACY_A <= current_accuracy_a < math.inf:
            raise InputError(f"current_accuracy_a is {current_accuracy_a:g}. Give the meter's bound in A, above zero.")
        capacity_ah = cell.checked_capacity_ah(capacity_ah)
        self.cell, self.filter, self.cells = cell, filter, cells
        self._identity = snapshots.Identity(
            model=cell.fingerprint(),
            filter=filter,
            cells=int(cells),
            capacity_ah=float(capacity_ah),
            full_v=cell.full_v,
        )
        self._setup = setup = new_setup(cell, filter, capacity_ah, current_accuracy_a, limits, tuning)
        self._channel, self._cells = new_channel(), new_cells(setup, cells)
        self._records = (cell.tables.values, setup, self._channel, new_steps(), self._cells)
        self._cutoff_v = setup["cutoff_v"]
        self._advance = compiled_kernel()

        # `step` is `run` on one column; these are its buffers, and the quickest views of them from Python.
        sample, result = np.empty((IN_VOLTAGE + cells, 1)), np.full((OUT_CELL_SOC + cells, 1), np.nan)
        self._step_arguments = (*self._records, sample, result)
        self._sample: Any = sample.ravel().data
        self._voltages = sample[IN_VOLTAGE:, 0]
        self._result = result.data
        self._cell_soc: Any = result[OUT_CELL_SOC:, 0].data
        self._may_be_unknown = _UNKNOWN_TO_JOINT if filter == "joint" else range(OUT_ALERTS)

        if initial_soc_sigma is None:
            initial_soc_sigma = UNKNOWN_SOC_SIGMA if initial_soc is None else float(setup["initial_soc_sigma"][0])
        self.set_soc(0.5 if initial_soc is None else initial_soc, initial_soc_sigma)
        self._cells["no_initial_soc"] = initial_soc is None
        self.last_run_alerts: list[tuple[int, Alert]] = []

    def step(
        self, time_s: float, current_a: float, voltage_v: ArrayLike | None, temperature_c: float | None = None
    ) -> Estimate:
        """Take one sample, whose current flowed since the last.

        `voltage_v` is that of the whole cell or string, or one for each cell. None or NaN means predict only.
        """
        sample = self._sample
        sample[0], sample[1], sample[2] = time_s, current_a, math.nan if temperature_c is None else temperature_c
        if self.cells == 1 and isinstance(voltage_v, float):
            sample[IN_VOLTAGE] = voltage_v
        else:
            self._voltages[:] = self._for_each_cell(voltage_v, ())
        if not self._advance(*self._step_arguments):
            raise self._refusal(time_s, current_a)
        fields = [*_unpack_summary(self._result)]
        for index in self._may_be_unknown:
            if fields[index] != fields[index]:
                fields[index] = None
        flags = fields.pop()
        fields[_ALERTS_FIELD:_ALERTS_FIELD] = _alerts_of(flags) if flags else (), self._cell_soc.tolist()
        return tuple.__new__(Estimate, fields)

    def run(
        self,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike | None,
        temperature_c: ArrayLike | None = None,
    ) -> dict[str, Floats]:
        """Take many samples, as `step` would. Returns an array for each number of `Estimate`, with NaN for None.

        `voltage_v` has a value for each row, or is rows by cells, as `cell_soc` is. The alerts, each with its row,
        are left in `last_run_alerts`.
        """
        rows = np.size(time_s)
        samples, results = np.empty((IN_VOLTAGE + self.cells, rows)), np.empty((OUT_CELL_SOC + self.cells, rows))
        columns = {"time_s": time_s, "current_a": current_a, "temperature_c": temperature_c}
        for into, (name, column) in zip(samples, columns.items(), strict=False):
            if np.shape(column) not in ((), (rows,)):  # type: ignore[arg-type]
                raise InputError(f"{name} must hold one value for each of the {rows} times.")
            into[:] = np.nan if column is None else column
        samples[IN_VOLTAGE:] = self._for_each_cell(voltage_v, (rows,)).T
        done = self._advance(*self._records, samples, results)
        if done < rows:
            raise self._refusal(samples[at.IN_TIME, done], samples[at.IN_CURRENT, done], f"row {done}: ")
        flags = results[OUT_ALERTS]
        self.last_run_alerts = [
            (int(row), alert) for row in np.flatnonzero(flags > 0) for alert in _alerts_of(flags[row])
        ]
        run = dict(zip(at.RESULTS, results, strict=False)) | {"cell_soc": results[OUT_CELL_SOC:].T}
        if self.filter != "joint":
            run |= dict.fromkeys(_OF_JOINT_ONLY, np.broadcast_to(np.nan, rows))
        return run

    def set_soc(self, soc: float, sigma: float | None = None) -> None:
        """Set every cell's SOC. What has been identified is kept."""
        sigma = SET_SOC_SIGMA if sigma is None else sigma
        if not 0 <= soc <= 1:
            raise InputError(f"an SOC of {soc:g} is outside 0 to 1. Give a share, not a percentage.")
        if not 0 <= sigma <= 1:
            raise InputError(f"an SOC sigma of {sigma:g} is outside 0 to 1. Give a share, not a percentage.")
        set_soc(self._cells, soc, max(sigma, _LEAST_SIGMA))
        self._channel["forecast_load_a"], self._channel["limits_until_s"] = 0.0, -np.inf
        if self.filter == "joint":  # the model's error was judged against the old SOC
            self._cells["uninitialised"] = 1.0

    def set_cutoff_v(self, cell_v: float | None) -> None:
        """Set the cell voltage that `time_to_cutoff_s` runs to. None is the cell's `empty_v`."""
        if cell_v is not None and not math.isfinite(cell_v):
            raise InputError(f"a cut-off of {cell_v} V is no voltage. Give that of one cell, or None for empty_v.")
        self._cutoff_v[0] = self.cell.empty_v if cell_v is None else cell_v

    def mark_gap(self) -> None:
        """Say that the interval before the next sample was not observed."""
        self._channel["unobserved"] = 1.0

    def snapshot(self) -> dict[str, Any]:
        return snapshots.pack(self._identity, self._channel, self._cells)

    def restore(self, snapshot: Mapping[str, Any], across_filters: bool = False) -> bool:
        """Carry on from a snapshot. Returns False if only what outlasts a change of model or filter was kept.

        Raises ValueError, and changes nothing, if it is damaged, or of another kind of cell or filter.
        """
        saved = snapshots.parse(snapshot)
        if saved.filter != self.filter and not across_filters:
            raise ValueError(f"the saved filter state has filter {saved.filter!r}, but this one has {self.filter!r}")
        channel, cells = new_channel(), new_cells(self._setup, self.cells)
        is_whole = snapshots.restore_into(channel, cells, saved, self._identity)
        self._channel[:], self._cells[:] = channel, cells
        return is_whole

    def _for_each_cell(self, voltage_v: ArrayLike | None, rows: tuple[int, ...]) -> Floats:
        given_v = np.asarray(voltage_v, dtype=np.float64)
        if given_v.shape == (*rows, self.cells):
            return given_v
        if given_v.shape in (rows, ()):
            return (given_v if self.cells == 1 else given_v / self.cells)[..., None]
        raise InputError(
            f"voltage_v has the shape {given_v.shape}. Give one voltage, or {self.cells}, for each sample."
        )

    def _refusal(self, time_s: float, current_a: float, where: str = "") -> InputError:
        last_s = float(self._channel["time_s"][0])
        if self._channel["started"][0] and time_s < last_s:
            return InputError(f"{where}time_s falls from {last_s} to {time_s}. Give samples in time order.")
        return InputError(f"{where}time_s is {time_s} and current_a {current_a}. Both must be real readings.")


def warm_up() -> None:
    """Compile the kernel, or load it from its cache, so that no poll has to wait for that."""
    compiled_kernel()


def _alerts_of(flags: float) -> tuple[Alert, ...]:
    return tuple(alert for bit, alert in _ALERTS.items() if int(flags) & bit)


@cache
def compiled_kernel() -> Callable[..., int]:
    records = (np.zeros(1, dtype) for dtype in (at.SETUP, at.CHANNEL, at.STEP))
    cells, grid = np.zeros(1, at.CELL), np.empty((2, 2))
    return compile_entry(advance, load_cell("cell-b").tables.values, *records, cells, grid, grid)

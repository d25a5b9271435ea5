"""A channel's filter and its time, across gaps and restarts."""

from collections.abc import Sequence

from bms_daemon import estimation
from bms_daemon.core.records import Record
from bms_daemon.rig.channels.saved_state import ChannelState, FilterState
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.sampling.timebase import Timebase
from bms_drivers import InputError, Reading


class Tracker:
    def __init__(self, plan: ChannelPlan, clock: Clock) -> None:
        self.timebase = Timebase(clock)
        self._plan = plan
        self._estimator: estimation.Estimator | None = None  # made once the number of cells is known

    @property
    def cells(self) -> int | None:
        return self._estimator.cells if self._estimator else None

    def start_afresh(self, cells: int) -> None:
        self._estimator = self._new_estimator(cells)

    def change_cell(self, soc: float | None, sigma: float | None) -> None:
        """The config's initial_soc was the first cell's."""
        self._estimator = self._new_estimator(self.cells or self._plan.config.cells or 1, is_first_cell=False)
        if soc is not None:
            self._estimator.set_soc(soc, sigma)

    def _new_estimator(self, cells: int, is_first_cell: bool = True) -> "estimation.Estimator":
        config = self._plan.config
        return estimation.Estimator(
            self._plan.cell,
            config.filter,
            cells,
            config.initial_soc if is_first_cell else None,
            config.initial_soc_sigma if is_first_cell else None,
            config.capacity_ah,
            config.current_accuracy_a,
            self._plan.limits.as_cell_limits(),
        )

    def _require_estimator(self) -> "estimation.Estimator":
        if self._estimator is None:
            raise InputError("there has been no reading yet. Check the device.")
        return self._estimator

    def step(self, time_s: float, current_a: float, reading: Reading, after_gap: bool) -> "estimation.Estimate":
        estimator = self._require_estimator()
        if after_gap:
            estimator.mark_gap()
        voltage_v = _filter_voltage(reading.voltage_v, reading.cell_voltage_v)
        return estimator.step(time_s, current_a, voltage_v, reading.temperature_c)

    def set_cutoff_v(self, cell_v: float | None) -> None:
        self._require_estimator().set_cutoff_v(cell_v)

    def set_soc(self, soc: float, sigma: float | None) -> None:
        self._require_estimator().set_soc(soc, sigma)

    def filter_state(self) -> FilterState | None:
        if self._estimator is None:
            return None
        snapshot = self._estimator.snapshot()
        return FilterState(cells=self._estimator.cells, initial_soc=self._plan.config.initial_soc, snapshot=snapshot)

    def resume(self, state: ChannelState, later_records: Sequence[Record]) -> bool:
        """Restore the filter and replay the records since. Returns whether the saved state fitted whole.

        Raises `ValueError`, with only time resumed, if none of it fits.
        """
        if state.time is not None:
            last_time_s = later_records[-1].time_s if later_records else state.time.time_s
            self.timebase.resume(state.time, last_time_s, len(later_records))
        if state.filter is None:
            return True
        config = self._plan.config
        if config.initial_soc is not None and state.filter.initial_soc != config.initial_soc:
            raise ValueError("initial_soc has changed")
        estimator = self._new_estimator(config.cells or state.filter.cells)
        is_whole = estimator.restore(state.filter.snapshot, across_filters=True)
        for record in later_records:
            voltage_v = _filter_voltage(record.voltage_v, record.cell_voltage_v)
            estimator.step(record.time_s, record.current_a, voltage_v, record.temperature_c)
        self._estimator = estimator
        return is_whole


def _filter_voltage(whole_v: float | None, cell_voltage_v: Sequence[float | None] | None) -> float | list[float] | None:
    if not cell_voltage_v:
        return whole_v
    return [float("nan") if voltage_v is None else voltage_v for voltage_v in cell_voltage_v]

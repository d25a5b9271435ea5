"""From a believed reading to its record: the channel's filter and its time, across gaps and restarts."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

from bms_daemon import estimation
from bms_daemon.core.records import EventKind, Record
from bms_daemon.rig.channel.logbook import Logbook
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.publisher import Publisher
from bms_daemon.rig.channel.state import ChannelState, FilterState
from bms_daemon.rig.channel.timebase import Timebase
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.procedures.place import Throughput
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.safety.limits import NO_DEMAND, Demand
from bms_drivers import InputError, Reading
from bms_drivers.cyclers.readings import LoggedRow

MAX_LIVE_ROW_AGE_S = 10.0


class Drive(NamedTuple):
    """What the daemon was doing to the cell when a reading came."""

    demand: Demand = NO_DEMAND
    run: ProcedureRun | None = None
    is_by_run: bool = False  # else that is paused, or has yet to give its step's set point


NO_DRIVE = Drive()


class Recorder:
    def __init__(
        self, plan: ChannelPlan, clock: Clock, publisher: Publisher, logbook: Logbook, simulated: bool
    ) -> None:
        self.timebase = Timebase(clock)
        self.latest: Record | None = None  # of the live ones
        self._plan = plan
        self._clock = clock
        self._publisher = publisher
        self._logbook = logbook
        self._simulated = simulated
        self._estimator: estimation.Estimator | None = None  # made once the number of cells is known
        self._commanded: tuple[float, Throughput] | None = None  # the current of a `set_current`, and what it has moved
        self._last_time_s = -math.inf
        self._last_voltage_v: float | None = None

    @property
    def cells(self) -> int | None:
        return self._estimator.cells if self._estimator else None

    @property
    def estimator(self) -> "estimation.Estimator":
        if self._estimator is None:
            raise InputError("there has been no reading yet. Check the device.")
        return self._estimator

    def start_filter(self, cells: int) -> None:
        self._estimator = _new_estimator(self._plan, cells)

    def change_cell(self, soc: float | None, sigma: float | None) -> None:
        self._estimator = _new_estimator(self._plan, self.cells or self._plan.config.cells or 1, is_first_cell=False)
        if soc is not None:
            self._estimator.set_soc(soc, sigma)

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
        estimator = _new_estimator(self._plan, config.cells or state.filter.cells)
        is_whole = estimator.restore(state.filter.snapshot, across_filters=True)
        for record in later_records:
            voltage_v = _filter_voltage(record.voltage_v, record.cell_voltage_v)
            estimator.step(record.time_s, record.current_a, voltage_v, record.temperature_c)
        self._estimator = estimator
        return is_whole

    def record(
        self,
        sample: Reading,
        now_s: float,
        was_online: bool,
        drive: Drive,
        is_tripped: bool,
        show: Callable[[Record, Reading, float], None],
    ) -> Record:
        """Filter the sample, `show` its record, and publish that and any alerts."""
        row, driver = sample if isinstance(sample, LoggedRow) else None, drive.run if drive.is_by_run else None
        age_s, estimator, test = (row and row.age_s) or 0.0, self.estimator, self._logbook.test
        # In a step that we drive, a leap of the instrument's clock must not pass for charge.
        time_s = self.timebase.stamp(None if driver else sample.time_s, now_s - age_s)
        current_a = sample.current_a or 0.0
        self.timebase.row = (row.test, row.row) if row else None
        interval_s, was_observed = time_s - self._last_time_s, row.follows_on if row else was_online
        if after_gap := not was_observed and interval_s > self._plan.stale_after_s:
            estimator.mark_gap()
        estimator.set_cutoff_v(driver.cutoff_v if driver and driver.is_driving else None)
        cells_v = _filter_voltage(sample.voltage_v, sample.cell_voltage_v)
        estimate = estimator.step(time_s, current_a, cells_v, sample.temperature_c)
        voltage_v = _whole_voltage_v(sample)
        self._last_time_s, self._last_voltage_v = time_s, voltage_v or self._last_voltage_v
        if driver:
            driver.place.meter(current_a, self._last_voltage_v, now_s)
        if (moved := self._throughput_by_hand(drive)) and interval_s < math.inf and not after_gap:
            moved.add(current_a, self._last_voltage_v, interval_s)
        if not moved and test and drive.run:
            moved = drive.run.place.moved
        is_string = len(estimate.cell_soc) > 1
        record = Record(
            boot=self._publisher.boot,
            seq=self._publisher.records,
            time_unix_s=self._clock.unix_s() - age_s,
            time_s=time_s,
            current_a=current_a,
            voltage_v=voltage_v,
            temperature_c=sample.temperature_c,
            soc=estimate.soc,
            soc_sigma=estimate.soc_sigma,
            innovation_v=estimate.innovation_v,
            innovation_sigma_v=estimate.innovation_sigma_v,
            nis=estimate.nis,
            r0_ohm=estimate.r0_ohm,
            capacity_ah=estimate.capacity_ah,
            soh=estimate.soh,
            current_offset_a=estimate.current_offset_a,
            time_to_empty_s=estimate.time_to_empty_s,
            time_to_cutoff_s=estimate.time_to_cutoff_s,
            discharge_limit_a=estimate.discharge_limit_a,
            charge_limit_a=estimate.charge_limit_a,
            discharge_limit_w=estimate.discharge_limit_w,
            charge_limit_w=estimate.charge_limit_w,
            capacity_sigma_ah=estimate.capacity_sigma_ah,
            cell_voltage_v=list(sample.cell_voltage_v) if is_string and sample.cell_voltage_v else None,
            cell_soc=list(estimate.cell_soc) if is_string else None,
            step=driver.step.text if driver else None,
            step_index=driver.place.index if driver else None,
            tripped=is_tripped,
            simulated=self._simulated,
            test=test.name if test else None,
            cell_id=self._logbook.labels.cell_id,
            cycle=drive.run.cycle if test and drive.run else None,
            step_ah=moved.charge_ah if moved else None,
            step_wh=moved.energy_wh if moved else None,
            set_point_a=drive.demand.set_point_a,
            reported_soc=sample.reported_soc,
            block=drive.run.block if test and drive.run else None,
            block_path=drive.run.block_path if test and drive.run else None,
        )
        show(record, sample, now_s)
        self.latest = record if age_s <= MAX_LIVE_ROW_AGE_S else None
        self._publisher.sample(record, self.latest is not None, driver.period if driver else None)
        for kind, message in estimate.alerts:
            self._publisher.event(cast(EventKind, kind), message)
        return record

    def withdraw_capacity(self, block_path: str) -> None:
        """The last sample is given again to say so, as that pass will have no other."""
        if self.latest:
            changes = {"block_path": block_path, "block_capacity_ah": 0.0, "polls": None}
            self._publisher.sample(self.latest.model_copy(update=changes), True, None)

    def _throughput_by_hand(self, drive: Drive) -> Throughput | None:
        """Of a test begun by command, or of a `set_current`."""
        test, set_point_a = self._logbook.test, drive.demand.set_point_a
        if set_point_a is None or drive.is_by_run:
            self._commanded = None
        elif self._commanded is None or self._commanded[0] != set_point_a:
            self._commanded = set_point_a, Throughput()
        if test and test.procedure is None:
            return self._logbook.labels.moved
        return self._commanded[1] if self._commanded else None


def warm_up(plans: Iterable[ChannelPlan]) -> None:
    """Off the loop: the kernel is compiled, and each cell's first filter works out its tables."""
    estimation.warm_up()
    for plan in {id(plan.cell): plan for plan in plans}.values():
        _new_estimator(plan, plan.config.cells or 1)


def _new_estimator(plan: ChannelPlan, cells: int, is_first_cell: bool = True) -> "estimation.Estimator":
    """The config's initial_soc is the first cell's."""
    config = plan.config
    initial = (config.initial_soc, config.initial_soc_sigma) if is_first_cell else (None, None)
    limits = plan.limits.as_cell_limits()
    return estimation.Estimator(
        plan.cell, config.filter, cells, *initial, config.capacity_ah, config.current_accuracy_a, limits
    )


def _whole_voltage_v(sample: Reading) -> float | None:
    cells_v = sample.cell_voltage_v
    if len(cells_v) == 1:
        return cells_v[0]
    if sample.voltage_v is None and cells_v and None not in cells_v:
        return sum(filter(None, cells_v))
    return sample.voltage_v


def _filter_voltage(whole_v: float | None, cell_voltage_v: Sequence[float | None] | None) -> float | list[float] | None:
    if not cell_voltage_v:
        return whole_v
    return [float("nan") if voltage_v is None else voltage_v for voltage_v in cell_voltage_v]

"""From a believed reading to its record."""

import math
from typing import TYPE_CHECKING, NamedTuple, cast

from bms_daemon.core.records import EventKind, Record
from bms_daemon.rig.channels.announcer import Announcer
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.sampling.moved import Moved
from bms_daemon.rig.sampling.tracker import Tracker
from bms_drivers import Reading
from bms_drivers.cyclers.readings import LoggedRow

if TYPE_CHECKING:
    from bms_daemon.estimation import Estimate

MAX_LIVE_ROW_AGE_S = 10.0


class Labels(NamedTuple):
    """What a record says beside its reading and its estimate."""

    step: str | None
    step_index: int | None
    tripped: bool
    simulated: bool
    test: str | None
    cell_id: str | None
    cycle: int | None
    set_point_a: float | None
    moved: Moved | None  # by the step, before this sample
    is_moving: bool  # this sample counts towards it


class Recorder:
    def __init__(self, plan: ChannelPlan, tracker: Tracker, clock: Clock, announcer: Announcer) -> None:
        self.records = 0
        self.latest: Record | None = None  # of the live ones
        self._stale_after_s = plan.stale_after_s
        self._tracker = tracker
        self._clock = clock
        self._announcer = announcer
        self._last_time_s = -math.inf
        self._last_voltage_v: float | None = None

    def record(self, sample: Reading, now_s: float, was_online: bool, labels: Labels) -> Record:
        """Filter the sample, and hand its record and any alerts to the announcer."""
        row = sample if isinstance(sample, LoggedRow) else None
        age_s, timebase = (row and row.age_s) or 0.0, self._tracker.timebase
        time_s, current_a = timebase.stamp(sample.time_s, now_s - age_s), sample.current_a or 0.0
        timebase.row = (row.test, row.row) if row else None
        was_observed = row.follows_on if row else was_online
        after_gap = not was_observed and time_s - self._last_time_s > self._stale_after_s
        estimate = self._tracker.step(time_s, current_a, sample, after_gap)
        voltage_v = _whole_voltage_v(sample)
        self._last_voltage_v = voltage_v or self._last_voltage_v
        # Through a gap, the current is known only if the daemon was driving it.
        if labels.moved and labels.is_moving and self._last_time_s > -math.inf and (labels.step or not after_gap):
            labels.moved.add(current_a, self._last_voltage_v, time_s - self._last_time_s)
        record = self._make_record(time_s, current_a, voltage_v, sample, estimate, labels, age_s)
        is_live = age_s <= MAX_LIVE_ROW_AGE_S
        self.latest = record if is_live else None
        self._announcer.record(record, is_live)
        self.records, self._last_time_s = self.records + 1, time_s
        for kind, message in estimate.alerts:
            self._announcer.event(cast(EventKind, kind), message)
        return record

    def _make_record(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float | None,
        sample: Reading,
        estimate: "Estimate",
        labels: Labels,
        age_s: float,
    ) -> Record:
        is_string = len(estimate.cell_soc) > 1
        return Record(
            boot=self._announcer.boot,
            seq=self.records,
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
            step=labels.step,
            step_index=labels.step_index,
            tripped=labels.tripped,
            simulated=labels.simulated,
            test=labels.test,
            cell_id=labels.cell_id,
            cycle=labels.cycle,
            step_ah=labels.moved.charge_ah if labels.moved else None,
            step_wh=labels.moved.energy_wh if labels.moved else None,
            set_point_a=labels.set_point_a,
            reported_soc=sample.reported_soc,
        )


def _whole_voltage_v(sample: Reading) -> float | None:
    cells_v = sample.cell_voltage_v
    if len(cells_v) == 1:
        return cells_v[0]
    if sample.voltage_v is None and cells_v and None not in cells_v:
        return sum(filter(None, cells_v))
    return sample.voltage_v

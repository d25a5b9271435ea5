"""Judges a channel's readings: whether each is fit for the filter, and whether the cell is within its limits."""

import math

from bms_daemon.core.records import Report
from bms_daemon.mqtt.payloads import ProblemKind
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.safety.limits import BreachWatch, Demand
from bms_daemon.rig.safety.plausibility import (
    FrozenWatch,
    Plausibility,
    cell_voltages_v,
    without_implausible_temperature,
)
from bms_drivers import Reading
from bms_drivers.cyclers.readings import LoggedRow

NO_TEMPERATURE = "there is no temperature. Mend the probe, or set limits.require_temperature = false"
REPORT_PERIOD_S = 60.0  # of implausible readings, which may come at the poll rate


def _with_mean_for_missing(reading: Reading, cells: int) -> tuple[float | None, ...]:
    """A string's own voltage still says something of a cell whose tap is lost."""
    voltages_v = cell_voltages_v(reading, cells)
    if None not in voltages_v or reading.voltage_v is None:
        return voltages_v
    return tuple(reading.voltage_v / cells if voltage_v is None else voltage_v for voltage_v in voltages_v)


class Supervisor:
    def __init__(self, plan: ChannelPlan, report: Report) -> None:
        self.cells = plan.config.cells  # else that of the first plausible reading
        self.online = False
        self.latest = Reading()  # the last one that was believed
        self.has_probe = False  # one has been seen, in this run or an earlier one
        self.reads_no_cell = False  # as an empty holder does
        self.implausible_readings = 0
        self.problem = "no reading yet"  # why there is no sample, when there is none
        self.problem_kind: ProblemKind = "no_answer"
        self._limits = plan.limits
        self._stale_after_s = plan.stale_after_s
        self._report = report
        self._plausibility = Plausibility(plan.cell, plan.limits, plan.capacity_ah)
        self._frozen = FrozenWatch(plan.cell, plan.capacity_ah, plan.stale_after_s)
        self.breaches = BreachWatch(plan.limits.breach_polls)
        self._breach: str | None = None
        self._overdue: str | None = None
        self._report_due_s = -math.inf
        self._lost_is_reported = False
        self._sample_s = 0.0
        self._idle_s = self._awaited_s = -math.inf
        self._idle_problem: str | None = None
        self._limits_temperature = bool(plan.limits.temperature_keys)
        self._has_read_temperature = False
        self._unenforced: set[str] = set()
        # When each was last read. One that has never been is not yet missed.
        self._voltage_s = self._temperature_s = math.inf

    def begin(self, now_s: float, has_thermometer: bool | None) -> None:
        self._sample_s = now_s
        self._report_unenforced(has_thermometer, 1)

    def _report_unenforced(self, has_temperature: bool | None, mean_of_cells: int) -> None:
        for note in self._limits.unenforced(has_temperature, mean_of_cells):
            if note not in self._unenforced:
                self._unenforced.add(note)
                self._report("limit_not_enforced", note[0].upper() + note[1:])

    @property
    def _needs_temperature(self) -> bool:
        required = self._limits.require_temperature
        return self._limits_temperature and (self.has_probe if required is None else required)

    @property
    def is_clear(self) -> bool:
        return self.breaches.is_clear and self.inhibit_reason() is None

    def inhibit_reason(self) -> str | None:
        """Why the output may not go on now."""
        if self._idle_s > self._sample_s and not self._lost_is_reported:
            return None
        if not self.online:
            return f"the channel is offline: {self.problem}"
        lacks_temperature = self._needs_temperature and not self._has_read_temperature
        return self._breach or self._overdue or (NO_TEMPERATURE if lacks_temperature else None)

    def judge(self, reading: Reading, now_s: float, demand: Demand) -> tuple[Reading | None, str | None]:
        """What the filter may have of it, and the breach that it confirms."""
        cells = self.cells or len(reading.cell_voltage_v) or 1
        voltages_v = cell_voltages_v(reading, cells)
        is_old = isinstance(reading, LoggedRow) and reading.age_s is not None
        breach = None if is_old else self._confirmed_breach(reading, _with_mean_for_missing(reading, cells), demand)
        self.reads_no_cell = False
        if fault := self._plausibility.fault(reading, cells):
            self.problem, self.problem_kind = f"implausible reading: {fault}", "implausible"
            self.reads_no_cell = self._plausibility.shows_no_cell(voltages_v)
            self._count_implausible(f"A reading was dropped: {fault}.", now_s)
            return None, breach
        if frozen := self._frozen.finding(reading, voltages_v, demand.set_point_a, now_s):
            self.problem, self.problem_kind = frozen, "implausible"
            return None, breach
        sample = without_implausible_temperature(reading)
        if sample is not reading:
            self._count_implausible(f"A temperature of {reading.temperature_c:.4g} degC was dropped.", now_s)
        if is_old:  # it has no temperature, and shows nothing of the present
            self.note_idle(now_s)
        elif self._voltage_s == math.inf:
            self._report_unenforced(sample.temperature_c is not None, 1 if sample.cell_voltage_v else cells)
        self.latest = sample
        self.cells, self._sample_s, self.problem, self.problem_kind = cells, now_s, "no answer", "no_answer"
        # Some instruments cannot measure with their output off.
        if not is_old and (None not in voltages_v or demand.is_held_off or self._voltage_s == math.inf):
            self._voltage_s = now_s
        if sample.temperature_c is not None:
            self._temperature_s, self.has_probe, self._has_read_temperature = now_s, True, True
        elif self._needs_temperature and self._temperature_s == math.inf:
            self._temperature_s = now_s
        if self._overdue:
            self.find_overdue(now_s)
        if not self.online and self._lost_is_reported:
            self._report("device_back", "Readings have resumed.")
        self.online, self._lost_is_reported = True, False
        return sample, breach

    def _confirmed_breach(self, reading: Reading, voltages_v: tuple[float | None, ...], demand: Demand) -> str | None:
        # Limits see implausible readings too: a shorted cell and an open sense lead both read 0 V.
        self._breach = self._limits.breach(reading, voltages_v, demand)
        return self._breach if self.breaches.confirms(self._breach is not None) else None

    def note_idle(self, now_s: float, stays_online: bool = False) -> None:
        """The device answers, but has nothing new. Its channel is neither lost nor overdue."""
        self._idle_s, self._idle_problem = now_s, self.problem
        if self._lost_is_reported:
            self._lost_is_reported = False
            self._report("device_back", "The device answers again.")
        if stays_online:
            self._awaited_s = now_s
        self._voltage_s, self._temperature_s = (max(read_s, now_s) for read_s in (self._voltage_s, self._temperature_s))
        self._breach = None

    def _count_implausible(self, message: str, now_s: float) -> None:
        self.implausible_readings += 1
        if now_s >= self._report_due_s:
            self._report_due_s = now_s + REPORT_PERIOD_S
            self._report("implausible_reading", f"{message} {self.implausible_readings} so far.")

    def find_silence(self, now_s: float) -> None:
        if now_s >= max(self._sample_s, self._awaited_s) + self._stale_after_s:
            self.online = False
        if now_s >= max(self._sample_s, self._idle_s) + self._stale_after_s and not self._lost_is_reported:
            self._lost_is_reported = True
            cause = "no answer" if self.problem == self._idle_problem else self.problem.rstrip(".")
            self._report("device_lost", f"No sample for {self._stale_after_s:g} s: {cause}.")

    def find_overdue(self, now_s: float) -> str | None:
        """The breach of `max_reading_age_s`, if there is one."""
        age_s = self._limits.max_reading_age_s
        self._overdue = None
        if now_s >= self._voltage_s + age_s:
            cause = self.problem.rstrip(".") if now_s >= self._sample_s + age_s else "a voltage is missing"
            self._overdue = f"no good reading for max_reading_age_s = {age_s:g} ({cause})"
        elif self._needs_temperature and now_s >= self._temperature_s + age_s:
            self._overdue = f"for max_reading_age_s = {age_s:g} {NO_TEMPERATURE}"
        return self._overdue

    def has_lost_contact(self, now_s: float) -> bool:
        """As against readings that come, but lack a value or are not believed."""
        return self.problem_kind != "implausible" and now_s >= self._sample_s + self._limits.max_reading_age_s

    def next_check_s(self, now_s: float) -> float:
        """The first moment at which silence or an overdue reading could be found."""
        age_s = self._limits.max_reading_age_s
        moments_s = (self._sample_s + self._stale_after_s, self._voltage_s + age_s, self._temperature_s + age_s)
        return min([now_s + min(self._stale_after_s, age_s), *(moment for moment in moments_s if moment > now_s)])

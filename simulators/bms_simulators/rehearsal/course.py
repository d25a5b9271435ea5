"""How one channel's test goes, and whether anything is still to come of it."""

from bms_daemon.core.records import Event
from bms_daemon.rig.channel.status import ChannelStatus
from bms_daemon.rig.config import ChannelConfig
from bms_daemon.rig.procedures.steps import parse_step
from bms_simulators.plant import PlantState

RETRIES_S = 60.0  # the daemon has given up on a start by then
# A step is getting somewhere for as long as the plant reaches values that are new at these resolutions.
RESOLUTIONS = {"soc": 0.001, "voltage_v": 0.001, "temperature_c": 0.1}


def span_text(duration_s: float) -> str:
    minutes, seconds = divmod(round(duration_s), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    return (
        f"{days} d {hours} h {minutes} min"
        if days
        else f"{hours} h {minutes} min"
        if hours
        else f"{minutes} min {seconds} s"
    )


class Course:
    def __init__(self, name: str, config: ChannelConfig) -> None:
        self.name = name
        self.status = ChannelStatus(online=False, starting=True)
        self.procedure: str | None = None
        self.test: str | None = None
        self.trips: list[str] = []  # when, where and why
        self.refusal: str | None = None  # while it stands
        self.obstacle: str | None = None  # what the daemon has said of this step
        self.ended_s: float | None = None
        self.is_done = self.needs_operator = False
        self.waits = 0
        self.moved_s = 0.0  # when it last got somewhere
        self._may_start = config.procedure is not None
        self._auto_resume = config.auto_resume
        self._heard_s = 0.0
        self._unplaced_trips: list[tuple[float, str]] = []
        self._reached: set[tuple[str, int]] = set()

    @property
    def is_open(self) -> bool:
        return self.status.activity in ("running", "paused")

    @property
    def has_time_limit(self) -> bool:
        """Whether it is in a step that will end even if nothing changes."""
        if self.status.activity != "running" or self.status.step is None:
            return False
        step = parse_step(self.status.step, capacity_ah=1.0)
        return step.duration_s is not None or step.kind == "follow"

    @property
    def place(self) -> str:
        status = self.status
        if not (status.step and self.test):
            return "before its first step" if self.is_open else "with no procedure running"
        cycle = f" (cycle {status.cycle})" if status.cycle and status.cycles != 1 else ""
        return f'in step {status.step_number}{cycle}, "{status.step}"'

    def may_go_on(self, now_s: float) -> bool:
        if self.status.activity != "paused":
            return self.is_open
        is_to_start = self._may_start and not self.status.trip
        return is_to_start or self._auto_resume or now_s < self._heard_s + RETRIES_S

    def hear(self, event: Event, now_s: float) -> bool:
        """Returns whether it calls for a look at the channel."""
        self._heard_s = now_s
        match event.kind:
            case "procedure_started" | "procedure_resumed":
                self._may_start, self.refusal, self.ended_s, self.is_done = False, None, None, False
            case "step_done":
                self._reached.clear()
                self.moved_s, self.obstacle = now_s, None
                return False
            case "chamber_waiting" | "chamber_failed" | "set_point_missed":
                self.obstacle = event.message
                return False
            case "procedure_refused":
                self._may_start, self.refusal = False, event.message
            case "operator_needed":
                self.needs_operator, self.waits = True, self.waits + 1
            case "trip":
                self._unplaced_trips.append((now_s, event.message))
            case "procedure_done":
                self.is_done = True
            case "test_ended":
                self.ended_s = now_s
            case _:
                return False
        return True

    def see(self, status: ChannelStatus, truth: PlantState) -> None:
        self.status = status
        self.procedure, self.test = status.procedure or self.procedure, status.test or self.test
        while self._unplaced_trips:
            time_s, message = self._unplaced_trips.pop(0)
            self.trips.append(f"after {span_text(time_s)}, {self.place}: {status.trip or message}".rstrip("."))
        if status.activity == "running":
            values = {(key, round(getattr(truth, key) / size)) for key, size in RESOLUTIONS.items()}
            if not values <= self._reached:
                self._reached |= values
                self.moved_s = truth.time_s

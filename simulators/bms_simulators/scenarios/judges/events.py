"""Judges the daemon's events."""

from bms_daemon.core.records import Event
from bms_simulators.scenarios.expectations import EventExpectation
from bms_simulators.scenarios.judges.base import Judge


class EventJudge(Judge):
    def __init__(self, channel: str, expectation: EventExpectation) -> None:
        self._wanted, self._kind, self._text = expectation.kind == "event", expectation.event, expectation.contains
        saying = f" saying {self._text!r}" if self._text else ""
        super().__init__(channel, expectation, f"{'an' if self._wanted else 'no'} event {self._kind}{saying}")
        self._inside: str | None = None
        self._outside = ""

    def see_event(self, time_s: float, event: Event) -> None:
        if event.kind != self._kind or self._inside:
            return
        if self._text in event.message and self._expectation.covers(time_s):
            self._inside = f"at {time_s:.1f} s, {event.message}"
        else:
            self._outside = f", but one did at {time_s:.1f} s: {event.message}"

    def _decide(self) -> tuple[bool, str]:
        return bool(self._inside) == self._wanted, self._inside or f"none came{self._outside}"

    def _is_final_once_met(self) -> bool:
        return self._wanted

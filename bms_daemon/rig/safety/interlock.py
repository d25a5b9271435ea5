"""The one place that decides whether an output may be on. It does no I/O, and is told the time.

    OFF --grant--> STARTING --commanded--> ON --withdraw, stop or latch--> STOPPING --confirm_off--> OFF

The table of rules in docs/safety.md follows `Veto` and `Cause`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal, NamedTuple, Protocol

from bms_daemon.core.records import TripReading
from bms_daemon.rig.safety.current_watch import CurrentWatch
from bms_drivers import InputError

Veto = Literal["own_schedule", "tripped", "overtaken", "expired", "bad_readings", "no_guard"]
Cause = Literal[
    "breach", "lost_contact", "found_off", "current_lost", "found_on", "stray_current", "stall", "guard_lost"
]
LOST_CONTACT: tuple[Cause, ...] = ("lost_contact", "stall")  # these say nothing against the cell

STALL_HOLD_S = 1.0  # commands that piled up at the broker during a stall arrive within this, and must not clear it
STALL_REASON = "the daemon was stalled or suspended, so its guard switched the output off"


class Phase(Enum):
    OFF = auto()
    STARTING = auto()
    ON = auto()
    STOPPING = auto()


class Ticket(NamedTuple):
    """Given to a command as it is received."""

    stops: int  # how many stops and trips there had been
    expires_s: float


@dataclass(eq=False)
class Trip:
    reason: str
    cause: Cause | None = None
    unix_s: float | None = None
    reading: TripReading | None = None  # the one that caused it, if one did


class Latched(Protocol):
    """The part of a channel's state in which its trip is kept."""

    trip: Trip | None


class Withdrawal(NamedTuple):
    """Tells the listener that the output must go off."""

    trip: Trip | None = None  # a new one
    off_since_s: float | None = None  # where it is known to be off already


class Interlock:
    """Begins in STOPPING, since nothing is known of the output.

    A cycler runs its own schedule. Its interlock never permits anything, and stops it only for a breach or a `stop`.
    """

    def __init__(
        self,
        latched: Latched,
        currents: CurrentWatch,
        inhibit: Callable[[], str | None],
        listener: Callable[[Withdrawal], None],
        drives: bool = True,
    ) -> None:
        """`inhibit` says what is wrong with the readings, if anything is."""
        self.drives = drives
        self.phase = Phase.STOPPING if drives else Phase.OFF
        self.latched = latched
        self.set_point_a: float | None = None  # None unless ON
        self.currents = currents
        self.transitions = 0  # a state that was read across one of these means nothing
        self.shows_state = False
        self._inhibit = inhibit
        self._listener = listener
        self._stops = 0
        self._guarded_until_s: float | None = math.inf  # infinite where no guard is used; None while it is missing
        self._held_until_s = -math.inf

    @property
    def trip(self) -> Trip | None:
        return self.latched.trip

    def ticket(self, now_s: float, expires_s: float = math.inf) -> Ticket:
        self._check_lease(now_s)
        return Ticket(self._stops if now_s >= self._held_until_s else -1, expires_s)

    def check(self, ticket: Ticket, now_s: float, excused: tuple[Veto, ...] = ()) -> None:
        """Raise the reason why this request may not switch on now, if there is one."""
        self._check_lease(now_s)
        for veto, reason in self._vetoes(ticket, now_s):
            if veto not in excused:
                raise InputError(f"{reason}.")

    def grant(self, ticket: Ticket, now_s: float) -> None:
        self.check(ticket, now_s)
        if self.phase is Phase.STOPPING:
            raise InputError("the output is being switched off. Send the command again.")
        if self.phase is Phase.OFF:
            self._enter(Phase.STARTING)

    def permits(self, now_s: float) -> bool:
        """Asked before each set point is sent."""
        self._check_lease(now_s)
        return self.phase in (Phase.STARTING, Phase.ON)

    def commanded(self, current_a: float, now_s: float) -> None:
        """The instrument has taken a set point, and is on."""
        if self.permits(now_s):
            self._enter(Phase.ON)
            self.set_point_a = current_a
            self.currents.settle(current_a, now_s)

    def withdraw(self, withdrawal: Withdrawal | None = None) -> None:
        self._enter(Phase.STOPPING)
        self.set_point_a = None
        self._listener(withdrawal or Withdrawal())

    def stop(self) -> None:
        """Also voids every command that was received before."""
        self._stops += 1
        self.withdraw()

    def confirm_off(self, now_s: float) -> None:
        self._enter(Phase.OFF)
        self.currents.settle(None, now_s)

    def latch(self, cause: Cause, reason: str, off_since_s: float | None = None) -> None:
        """The first trip stands, unless it was only for lost contact and this one is for more."""
        if self.trip is None or (self.trip.cause in LOST_CONTACT and cause not in LOST_CONTACT):
            self.latched.trip = Trip(reason, cause)
            self._stops += 1
            self.withdraw(Withdrawal(self.trip, off_since_s))

    def see_breach(self, reason: str, now_s: float, cause: Cause = "breach") -> None:
        """A confirmed one. A cycler starts its own tests, so each of them is stopped, whatever was latched before."""
        self._check_lease(now_s)
        if not self.drives and self.phase is Phase.OFF:
            self.latched.trip = None
        self.latch(cause, reason)

    def reset(self, ticket: Ticket, now_s: float) -> None:
        self._check_lease(now_s)
        if self.trip:
            try:
                self.check(ticket, now_s, excused=("own_schedule", "tripped", "no_guard"))
            except InputError as error:
                raise InputError(f"the trip stays: {error}") from None
            self.latched.trip = None
            self.currents.allow_repeat()

    def see_state(self, is_on: bool | None, now_s: float) -> None:
        """What the instrument says of its output."""
        self._check_lease(now_s)
        self.shows_state = is_on is not None
        if is_on is False and self.phase is Phase.ON:
            reason = "the output was found off: it was switched at the panel, or the instrument has tripped"
            self.latch("found_off", reason, off_since_s=now_s)
        elif is_on and self.phase is Phase.OFF and self.drives:
            self._found_live("found_on", "the output was found on, though nothing had asked for that")

    def see_current(self, current_a: float, now_s: float) -> None:
        self._check_lease(now_s)
        if self.phase is Phase.STOPPING or not self.drives:
            return
        if stray := self.currents.stray(current_a, now_s):
            self._found_live("stray_current", stray)
        elif self.shows_state:
            return
        elif self.currents.is_lost(current_a, now_s):
            self.latch("current_lost", "the current has stopped: the output was switched off, or a lead has come loose")
        elif self.trip and self.currents.trickles(current_a, now_s):
            self.withdraw()

    def renew_guard(self, now_s: float, until_s: float) -> None:
        """A heartbeat has gone to the guard, which acts if no other comes by `until_s`."""
        self._check_lease(now_s)
        self._guarded_until_s = until_s

    def guard_acted(self, now_s: float, off_since_s: float | None = None) -> None:
        self._stops += 1
        self._held_until_s = now_s + STALL_HOLD_S
        self.latch("stall", STALL_REASON, off_since_s)

    def lose_guard(self, reason: str) -> None:
        self._guarded_until_s = None
        if self.phase in (Phase.STARTING, Phase.ON):
            self.latch("guard_lost", reason)

    def _vetoes(self, ticket: Ticket, now_s: float) -> Iterator[tuple[Veto, str]]:
        if not self.drives:
            yield "own_schedule", "this cycler runs its own schedule, so it takes no set point. Start its test there"
        if self.trip:
            yield "tripped", f"the channel is tripped ({self.trip.reason}). Send reset first"
        if ticket.stops != self._stops:
            yield "overtaken", "the command was overtaken by a stop or a trip. Send it again if it is still wanted"
        if now_s >= ticket.expires_s:
            yield "expired", "the command has expired. Send it again if it is still wanted"
        if inhibit := self._inhibit():
            yield "bad_readings", inhibit
        if self._guarded_until_s is None:
            yield "no_guard", "the guard process is not running. See the daemon's log"

    def _check_lease(self, now_s: float) -> None:
        """So a daemon that wakes is tripped before it does anything else, whichever of its tasks runs first."""
        if self._guarded_until_s is not None and now_s > self._guarded_until_s:
            lapsed_s, self._guarded_until_s = self._guarded_until_s, None
            self.guard_acted(now_s, lapsed_s)

    def _found_live(self, cause: Cause, reason: str) -> None:
        if self.trip:
            self.withdraw()
        self.latch(cause, reason)

    def _enter(self, phase: Phase) -> None:
        self.transitions += phase is not self.phase
        self.phase = phase

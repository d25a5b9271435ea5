"""Holds the measured current against what was asked for, allowing for meters that lag and for one odd sample."""

import math
from collections import deque

from bms_drivers.figures import told_apart

SETTLING_S = 2.0  # for how long a meter may still show an earlier set point
CONFIRM_S = 1.0
CONFIRM_READINGS = 3
EXCESS = 1.5  # times the set point, beyond which the current is not that set point's
STILL_FALLING = 0.9
LOST_SHARE = 0.1  # of the set point
TRICKLE_SHARE = 0.1  # of max_stray_a
FIRST_REPEAT_S = 1.5
LAST_REPEAT_S = 300.0


class _Streak:
    def __init__(self) -> None:
        self.readings = 0
        self._since_s = 0.0

    def confirms(self, holds: bool, now_s: float) -> bool:
        self.readings = self.readings + 1 if holds else 0
        if self.readings == 1:
            self._since_s = now_s
        return self.readings >= CONFIRM_READINGS and now_s - self._since_s >= CONFIRM_S


class CurrentWatch:
    def __init__(self, max_stray_a: float) -> None:
        self.is_bare_switch = False  # closed, it passes whatever others draw
        self._max_stray_a = max_stray_a
        self._set_point_a: float | None = None
        self._sent_a = 0.0  # on its way, or perhaps taken though no answer came
        self._earlier: deque[tuple[float, float]] = deque([(math.inf, math.inf)])  # set points, with when each ended
        self._stray, self._lost = _Streak(), _Streak()
        self._first_stray_a = 0.0
        self._has_followed = False
        self._repeat_s, self._repeated_s = 0.0, -math.inf

    @property
    def is_in_doubt(self) -> bool:
        """Whether the last reading showed the current gone."""
        return self._lost.readings > 0

    def send(self, current_a: float) -> None:
        self._sent_a = current_a

    def settle(self, set_point_a: float | None, now_s: float) -> None:
        """The instrument has a new set point, or with None is off."""
        if self._earlier and self._earlier[0][0] == math.inf:  # whatever it did before the daemon came
            self._earlier[0] = now_s, math.inf
        if self._set_point_a is not None:
            self._earlier.append((now_s, math.inf if self.is_bare_switch else self._set_point_a))
        if set_point_a is None:
            self._has_followed, self._lost.readings = False, 0
        self._set_point_a, self._sent_a = set_point_a, 0.0

    def recent_a(self, now_s: float) -> list[float]:
        """The set points that a reading may show now."""
        while self._earlier and self._earlier[0][0] < now_s - SETTLING_S:
            self._earlier.popleft()
        return [self._set_point_a or 0.0, self._sent_a, *(current_a for _, current_a in self._earlier)]

    def stray(self, current_a: float, now_s: float) -> str | None:
        """Describes a confirmed current that nothing asked for."""
        size_a, is_closed = abs(current_a), self.is_bare_switch and self._set_point_a is not None
        asked_a = [abs(each) for each in self.recent_a(now_s) if each * current_a > 0 or math.isinf(each)]
        is_stray = not is_closed and size_a > EXCESS * max(asked_a, default=0.0) + self._max_stray_a
        if not self._stray.readings or size_a < STILL_FALLING * self._first_stray_a:
            self._stray.readings, self._first_stray_a = 0, size_a
        if size_a <= TRICKLE_SHARE * self._max_stray_a:
            self._repeat_s = min(self._repeat_s, FIRST_REPEAT_S)
        if not (self._stray.confirms(is_stray, now_s) and self._is_repeat_due(now_s)):
            return None
        asked = "the output is off" if self._set_point_a is None else f"{self._set_point_a:.3g} A is set"
        size, limit = told_apart(size_a, self._max_stray_a, 3)
        return f"{'-' * (current_a < 0)}{size} A flows while {asked}, which is beyond max_stray_a = {limit}"

    def is_lost(self, current_a: float, now_s: float) -> bool:
        """Whether a current that had followed its set point has stopped: the only sign of an "off" that is not told."""
        asked_a = abs(self._set_point_a or 0.0)
        is_telling = asked_a > self._max_stray_a
        self._has_followed |= is_telling and abs(current_a) > asked_a / 2
        return self._lost.confirms(self._has_followed and is_telling and abs(current_a) < LOST_SHARE * asked_a, now_s)

    def trickles(self, current_a: float, now_s: float) -> bool:
        """Whether a current too small to trip on is reason to switch a tripped output off once more."""
        return abs(current_a) > TRICKLE_SHARE * self._max_stray_a and self._is_repeat_due(now_s)

    def allow_repeat(self) -> None:
        self._repeat_s = 0.0

    def _is_repeat_due(self, now_s: float) -> bool:
        """Ever more rarely, as the reading may be stuck, and some devices write each command to EEPROM."""
        if now_s < self._repeated_s + self._repeat_s:
            return False
        self._repeated_s, self._repeat_s = now_s, min(max(2 * self._repeat_s, FIRST_REPEAT_S), LAST_REPEAT_S)
        return True

"""The currents or powers that `Follow` takes from a file."""

import hashlib

import numpy as np

from bms_daemon.logs.profiles import read_profile
from bms_drivers import InputError

NET_SHARE = 0.02  # of all that a profile moves, below which it neither fills nor empties the cell


class Profile:
    """Its levels are amperes or watts, positive on discharge."""

    def __init__(self, file: str, in_watts: bool) -> None:
        time_s, levels, self.in_watts = read_profile(file, in_watts)
        self.duration_s = float(time_s[-1] - time_s[0])
        if self.duration_s <= 0:
            raise InputError(f"{file}: its time does not advance. A profile needs two times or more.")
        self.extremes = float(levels.min()), float(levels.max())
        self.digest = hashlib.sha256(time_s.tobytes() + levels.tobytes() + b"W" * self.in_watts).digest()
        self._time_s = time_s - time_s[0]
        self._integral = np.concatenate([[0.0], np.cumsum(levels[1:] * np.diff(time_s))])
        gross = float(np.abs(np.diff(self._integral)).sum())
        self.direction = int(np.sign(self._integral[-1])) if abs(self._integral[-1]) > NET_SHARE * gross else 0

    def mean(self, start_s: float, span_s: float) -> float:
        """Over one poll, so that the charge or energy is the profile's at any poll rate. The profile repeats."""
        mean = (self._integral_by(start_s + span_s) - self._integral_by(start_s)) / span_s
        return min(max(round(mean, 9), self.extremes[0]), self.extremes[1])

    def _integral_by(self, time_s: float) -> float:
        passes, within_s = divmod(time_s, self.duration_s)
        return float(passes * self._integral[-1] + np.interp(within_s, self._time_s, self._integral))

"""The direction of a current whose sign no capture confirms, checked against the cycler's own state."""

import logging
from typing import Literal

Mode = Literal["charge", "discharge", "rest"]

NOISE_A = 1e-3  # less may be an offset, and tells nothing of the sign
MAX_VOTES = 100
SAMPLES_TO_WARN = 3  # at the edge of a step, state and current may be a sample apart

log = logging.getLogger(__name__)


class SignCheck:
    """Charge is expected to be positive. In a mode where the cycler has mostly shown otherwise, the mode decides."""

    def __init__(self, name: str, may_be_unsigned: bool = False) -> None:
        self._name = name
        self._may_be_unsigned = may_be_unsigned  # then the mode always decides
        self._votes = {"charge": 0, "discharge": 0}  # agreements less disagreements
        self._disagreements: dict[int, int] = {}  # in a row, by channel
        self._has_warned = False

    def convert(self, channel: int, given_a: float | None, mode: Mode | None) -> tuple[float | None, str | None]:
        """The current with discharge positive, or None if that cannot be told; and any doubt about it."""
        if not given_a:
            return given_a, None
        if mode is None or mode == "rest":
            return self._by_sign_alone(given_a, mode), None
        by_mode_a = abs(given_a) if mode == "discharge" else -abs(given_a)
        agrees, doubt = by_mode_a == -given_a, None
        if abs(given_a) > NOISE_A:
            self._votes[mode] = min(max(self._votes[mode] + (1 if agrees else -1), -MAX_VOTES), MAX_VOTES)
            if not (agrees or (self._may_be_unsigned and given_a > 0)):
                doubt = f"the sign of its current ({given_a:+.4g} A) disagrees with its state ({mode})"
            self._disagreements[channel] = self._disagreements.get(channel, 0) + 1 if doubt else 0
        mode_decides = self._may_be_unsigned or self._votes[mode] < 0
        if doubt and not self._has_warned and (self._votes[mode] < 0 or self._is_lasting(channel)):
            self._has_warned = True
            log.warning(
                "%s, channel %d: %s, as charge should be positive. The %s is believed. Check the published sign.",
                *(self._name, channel, doubt, "state" if mode_decides else "sign"),
            )
        return by_mode_a if mode_decides else -given_a, doubt

    def _is_lasting(self, channel: int) -> bool:
        return self._disagreements[channel] >= SAMPLES_TO_WARN

    def _by_sign_alone(self, given_a: float, mode: Mode | None) -> float | None:
        if self._votes["charge"] < 0:  # discharge is positive on this cycler
            return given_a
        is_signed = self._votes["discharge"] > 0 if self._may_be_unsigned else self._votes["discharge"] >= 0
        return -given_a if is_signed or mode == "rest" or given_a <= NOISE_A else None

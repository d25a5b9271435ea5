"""When channels that start together take their first sample."""

import math

FIRST_SAMPLE_S = 0.01  # set aside for each. Building a filter of 16 cells and finding its start takes half of it.


class FirstPolls:
    """Lets no more channels start in a period than it has room for, so that those already running keep their time."""

    def __init__(self) -> None:
        self._free_s = -math.inf

    def delay_s(self, period_s: float, now_s: float) -> float:
        """In whole periods, as channels that poll together share their wake-ups, which costs less."""
        wait_s = max(self._free_s - now_s, 0.0)
        self._free_s = now_s + wait_s + FIRST_SAMPLE_S
        return wait_s // period_s * period_s

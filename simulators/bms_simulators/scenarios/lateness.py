"""Whether the plant kept up in a real-time run."""

from bms_simulators.plant.pacing import Pacer
from bms_simulators.scenarios.expectations import Verdict

STEP_S = 0.02


class LatenessWatch:
    def __init__(self, max_lateness_s: float | None, step_s: float = STEP_S) -> None:
        self.pacer = Pacer(step_s)
        self._max_lateness_s = max_lateness_s

    async def run(self) -> None:
        """For a plant that is computed whenever it is read, and so is exactly as late as its event loop."""
        async for _ in self.pacer.ticks():
            pass

    def __str__(self) -> str:
        return f"the plant's lateness: {self.pacer.lateness}"

    def verdicts(self, channel: str = "the bench") -> list[Verdict]:
        """None unless a bound was stated."""
        if self._max_lateness_s is None:
            return []
        lateness, expected = self.pacer.lateness, f"the plant at most {1000 * self._max_lateness_s:g} ms late"
        if not lateness.steps:
            return [Verdict(channel, False, expected, "it could not be judged: the plant never ran")]
        found = f"at worst {1000 * lateness.max_s:.3f} ms"
        return [Verdict(channel, lateness.max_s <= self._max_lateness_s, expected, found)]

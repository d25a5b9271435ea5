"""How late a device's polls come, by the times at which it was asked."""

import numpy as np


def lateness_ms(polled_s: list[float], period_s: float) -> np.ndarray:
    """By how much each interval is longer than a period, so that a skipped poll counts in full."""
    return 1000 * np.maximum(np.diff(polled_s) - period_s, 0)


def describe(late_ms: np.ndarray, period_s: float) -> str:
    skipped = int((late_ms >= 1000 * period_s).sum())
    p99_ms, worst_ms = np.percentile(late_ms, [99, 100])
    return f"p99 {p99_ms:.1f} ms, worst {worst_ms:.1f} ms, {skipped} of {len(late_ms)} a period late"

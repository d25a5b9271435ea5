"""The discharge that a forecast is for: a steady current, or the mean and the peaks of a changing one."""

from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.layout import Record

PULSE_S = 10.0
STEADY_C_RATE, STEADY_SHARE = 0.01, 0.05  # a current is steady while it stays this near to its recent mean
SETTLED_S = 60.0  # after this long it is the load, whatever went before
MEMORY_SOC, PEAK_MEMORY_SOC = 0.5, 5.0  # the charge over which a changing load is remembered, and its peak


@part
def follow_load(setup: Record, channel: Record, step: Record) -> None:
    current_a, dt_s = step.current_a, step.dt_s
    band_a = STEADY_C_RATE * setup.capacity_ah + STEADY_SHARE * abs(channel.steady_a)
    if abs(current_a - channel.steady_a) > band_a or step.unobserved:
        if channel.steady_s >= SETTLED_S or step.unobserved:  # what has ended says nothing of what comes
            channel.drawn_as = channel.drawn_s = channel.peak_a = 0.0
        channel.from_load = abs(channel.sustained_a) > abs(current_a) and (
            abs(current_a - channel.sustained_a) > setup.offset_sigma_a
        )
        channel.steady_a, channel.steady_s = current_a, 0.0
        channel.has_changed = channel.has_changed or dt_s > 0
    elif dt_s > 0:
        channel.steady_s += dt_s
        channel.steady_a += (current_a - channel.steady_a) * dt_s / (dt_s + min(channel.steady_s, PULSE_S))
    moved_soc = abs(step.counted_a) * dt_s / (3600.0 * setup.capacity_ah)
    drift_a = setup.offset_sigma_a * moved_soc / setup.offset_drift_soc
    channel.last_rest_a = channel.last_rest_a + drift_a if channel.has_changed else abs(channel.steady_a)
    kept = 1.0 / (1.0 + moved_soc / MEMORY_SOC)
    channel.drawn_as = kept * channel.drawn_as + step.counted_a * dt_s
    channel.drawn_s = kept * channel.drawn_s + dt_s
    channel.peak_a = max(channel.peak_a / (1.0 + moved_soc / PEAK_MEMORY_SOC), current_a)
    if channel.steady_s >= SETTLED_S:
        channel.drawn_s = min(channel.drawn_s, channel.steady_s)
        channel.drawn_as, channel.peak_a = channel.steady_a * channel.drawn_s, channel.steady_a

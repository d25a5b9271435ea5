"""What the current alone tells: the load that a forecast is for, and what the meter reads at rest."""

from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import Record

MEAN_CURRENT_S = 120.0
STEADY_C_RATE = 0.006  # a current is steady while it stays this close to its mean,
STEADY_SHARE = 0.05  # and this share of that more
SETTLED_S = 30.0  # after this long it is the load, whatever went before
STEP_C_RATE = 0.012  # a rest begins with a step. The tail of a charge is as steady, but does not
LOADED_C_RATE = 0.15
ZERO_C_RATE = 0.003  # a meter that reads less than this at rest is sound
SMALL_C_RATE = 0.006  # and up to this, a long rest's reading is far likelier an offset than a load
SHORTEST_ZERO_S = 5.0  # a changing load passes through zero more quickly
SHORTEST_REST_S = 120.0  # any other reading has to last this long


@inlined
def follow_load(setup: Record, channel: Record, step: Record) -> None:
    current_a, band_a = step.current_a, STEADY_C_RATE * setup.capacity_ah + STEADY_SHARE * abs(channel.steady_a)
    is_first = channel.steady_rows == 0
    if is_first or abs(current_a - channel.steady_a) > band_a or step.unobserved:
        channel.steady_a, channel.steady_s, channel.steady_rows = current_a, 0.0, 1.0
        channel.steady_from_step = is_first or abs(step.current_step_a) > STEP_C_RATE * setup.capacity_ah
    elif step.dt_s > 0:
        channel.steady_s += step.dt_s
        channel.steady_rows += 1.0
        channel.steady_a += (current_a - channel.steady_a) / channel.steady_rows
    _note_rest(setup, channel, is_first)

    share = step.dt_s / (step.dt_s + MEAN_CURRENT_S)
    channel.load_a += share * (current_a - channel.load_a)
    channel.load_weight += share * (1.0 - channel.load_weight)
    if channel.steady_s >= SETTLED_S:
        # A rest or a charge says nothing of the discharge to come, so the mean starts afresh after it.
        discharging = channel.steady_a > LOADED_C_RATE * setup.capacity_ah
        channel.load_weight = channel.load_weight if discharging else 0.0
        channel.load_a = channel.steady_a * channel.load_weight


@inlined
def _note_rest(setup: Record, channel: Record, is_first: bool) -> None:
    """Keep the steady reading that is nearest to zero. A small standing load looks the same, so it is only a hint."""
    size_a, zero_a = abs(channel.steady_a), ZERO_C_RATE * setup.capacity_ah
    small_a = SMALL_C_RATE * setup.capacity_ah
    if size_a > LOADED_C_RATE * setup.capacity_ah:
        channel.has_been_loaded = 1.0
    elif not channel.steady_from_step:
        return
    elif channel.steady_s >= SHORTEST_REST_S and (channel.has_been_loaded or size_a < zero_a):
        if not channel.has_rested or size_a < max(abs(channel.rest_a), small_a):
            channel.rest_a, channel.has_rested = channel.steady_a, 1.0
    elif size_a < zero_a and (is_first or channel.steady_s >= SHORTEST_ZERO_S):
        # So short a rest shows that the offset is small, but not what it is.
        channel.rest_a, channel.has_rested = channel.rest_a if abs(channel.rest_a) < small_a else 0.0, 1.0


@inlined
def reads_zero(setup: Record, channel: Record) -> bool:
    """Whether the cell is at rest now, with a meter that is sound."""
    is_rest = channel.steady_from_step > 0 and channel.steady_s >= SHORTEST_ZERO_S
    return bool(is_rest and abs(channel.steady_a) < ZERO_C_RATE * setup.capacity_ah)


@inlined
def present_load_a(channel: Record) -> float:
    """The current if it is steady, and else its recent mean."""
    if channel.steady_s >= SETTLED_S or channel.load_weight == 0:
        return float(channel.steady_a)
    return float(channel.load_a / channel.load_weight)

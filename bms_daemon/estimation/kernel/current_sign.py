"""Noticing that the current has the wrong sign, from the raw samples alone."""

import math

from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import Record

STEP_C_RATE = 0.15  # smaller changes of current say too little
STEP_MEMORY = 0.95
LEAST_STEPS = 4.0
SURE_CORRELATION = 0.7
WINDOW_SOC = 0.015
WINDOW_SWING = 0.001  # of the full voltage: more than a held voltage ripples
CONTRARY_WINDOWS = 4.0


@inlined
def sign_turns_wrong(setup: Record, channel: Record, step: Record, voltage_v: float) -> bool:
    """Weigh one sample, given as the mean of the cells' voltages. True once, when an episode begins."""
    was_wrong = channel.sign_wrong
    change_v, channel.voltage_v = voltage_v - channel.voltage_v, voltage_v
    # More discharge lowers the voltage at once.
    if abs(step.current_step_a) > STEP_C_RATE * setup.capacity_ah and not (step.unobserved or math.isnan(change_v)):
        channel.step_product = STEP_MEMORY * channel.step_product + step.current_step_a * change_v
        channel.step_current_square = STEP_MEMORY * channel.step_current_square + step.current_step_a**2
        channel.step_voltage_square = STEP_MEMORY * channel.step_voltage_square + change_v**2
        channel.step_count = STEP_MEMORY * channel.step_count + 1.0
        sure = SURE_CORRELATION * math.sqrt(channel.step_current_square * channel.step_voltage_square)
        if channel.step_count > LEAST_STEPS and abs(channel.step_product) > sure:
            channel.sign_wrong = 1.0 if channel.step_product > 0 else 0.0
    # A steady discharge lowers it too, in the end: relaxation and warming can hold it up, but not window after window.
    channel.window_as += step.counted_a * step.dt_s
    steady = abs(step.current_a - channel.window_current_a) <= 0.2 * abs(channel.window_current_a)
    if not steady or step.unobserved:
        channel.contrary_windows = 0.0
    elif abs(channel.window_as) < WINDOW_SOC * 3600.0 * setup.capacity_ah:
        return bool(channel.sign_wrong > was_wrong)
    else:
        contrary_v = (voltage_v - channel.window_voltage_v) * math.copysign(1.0, channel.window_as)
        channel.contrary_windows = channel.contrary_windows + 1.0 if contrary_v > WINDOW_SWING * setup.full_v else 0.0
        if channel.contrary_windows >= CONTRARY_WINDOWS:
            channel.sign_wrong = 1.0
    channel.window_as, channel.window_voltage_v, channel.window_current_a = 0.0, voltage_v, step.current_a
    return bool(channel.sign_wrong > was_wrong)

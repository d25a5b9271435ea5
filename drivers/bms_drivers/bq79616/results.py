"""One device's block of results, which starts at the register of its highest cell."""

import math
import struct

from bms_drivers.bq79616.settings import INPUTS, StackOptions

VCELL16_HI, TSREF_HI = 0x0568, 0x058C  # the GPIOs follow TSREF
NO_RESULT = -0x8000
CELL_STEP_V, TSREF_STEP_V, GPIO_STEP_V = 190.73e-6, 169.54e-6, 152.59e-6
ZERO_C_IN_K = 273.15
RATED_AT_K = ZERO_C_IN_K + 25


def block_bytes(options: StackOptions) -> int:
    """Temperatures are read with the cells: by themselves they have been seen to give no result."""
    return TSREF_HI - VCELL16_HI + 2 * (1 + max(options.thermistors)) if options.thermistors else 2 * INPUTS


def cell_voltages_v(block: bytes) -> list[float | None]:
    """Of all 16 inputs, from the lowest."""
    counts = reversed(struct.unpack_from(f">{INPUTS}h", block))
    return [None if count == NO_RESULT else round(count * CELL_STEP_V, 8) for count in counts]


def temperatures_c(block: bytes, options: StackOptions) -> list[float]:
    """Of the thermistors that are neither open nor shorted. Each lies from its pin to ground."""
    counts = [count for (count,) in struct.iter_unpack(">h", block[TSREF_HI - VCELL16_HI :])]
    found_c = []
    for gpio in options.thermistors:
        reference_v, pin_v = counts[0] * TSREF_STEP_V, counts[gpio] * GPIO_STEP_V
        if 0 < pin_v < reference_v:
            resistance_ohm = options.pull_up_ohm * pin_v / (reference_v - pin_v)
            per_k = 1 / RATED_AT_K + math.log(resistance_ohm / options.thermistor_ohm) / options.thermistor_beta_k
            if per_k > 0:
                found_c.append(round(1 / per_k - ZERO_C_IN_K, 2))
    return found_c

"""A small BMS for a string of LG HG2 cells. It knows nothing of the bench, and does no I/O."""

from bisect import bisect

CAPACITY_AH = 2.78
OCV_V = [  # at every 5 % of SOC, at 25 degC
    2.889, 3.141, 3.265, 3.415, 3.487, 3.534, 3.578, 3.621, 3.653, 3.692, 3.739,
    3.789, 3.840, 3.884, 3.921, 3.970, 4.024, 4.068, 4.090, 4.111, 4.187,
]  # fmt: skip
OCV_V_PER_C = 0.0006
MIN_CELL_V, MAX_CELL_V, MAX_TEMPERATURE_C = 2.8, 4.22, 55.0
LEAST_PLAUSIBLE_V = 1.0  # less is an open sense lead
SELF_TEST_S = 5.0  # the switches stay open for this long after power-up
REST_A, REST_S = 0.05, 120.0  # after such a rest, a cell's voltage shows its SOC
CORRECTION_S = 20.0
BALANCE_ABOVE_V, BALANCE_WINDOW_V = 3.9, 0.006


def soc_at_rest(cell_v):
    above = min(max(bisect(OCV_V, cell_v), 1), len(OCV_V) - 1)
    share = (cell_v - OCV_V[above - 1]) / (OCV_V[above] - OCV_V[above - 1])
    return min(max((above - 1 + share) / (len(OCV_V) - 1), 0.0), 1.0)


def string_soc_at_rest(cell_voltage_v):
    """The string is empty when its lowest cell is, and full when its highest is."""
    can_give, can_take = soc_at_rest(min(cell_voltage_v)), 1 - soc_at_rest(max(cell_voltage_v))
    return can_give / max(can_give + can_take, 0.01)


class Bms:
    def __init__(self):
        self.started_s = self.last_s = None
        self.soc = 0.0
        self.zero_readings_a = []
        self.rested_s = 0.0
        self.charge_on = self.discharge_on = True

    def step(self, time_s, current_a, cell_voltage_v, temperature_c):
        """Take one sample. Current is positive on discharge."""
        if self.started_s is None:
            self.started_s = self.last_s = time_s
            self.soc = string_soc_at_rest(cell_voltage_v)
        step_s, self.last_s = time_s - self.last_s, time_s

        is_testing = time_s - self.started_s < SELF_TEST_S
        if is_testing:  # no current can flow, so the sensor shows its own offset
            self.zero_readings_a.append(current_a)
        current_a -= sum(self.zero_readings_a) / len(self.zero_readings_a)

        self.estimate(step_s, current_a, [cell_v + OCV_V_PER_C * (25 - temperature_c) for cell_v in cell_voltage_v])
        self.protect(cell_voltage_v, temperature_c)
        return {
            "soc": self.soc,
            "charge_on": self.charge_on and not is_testing,
            "discharge_on": self.discharge_on and not is_testing,
            "balancing": self.balance(current_a, cell_voltage_v),
        }

    def estimate(self, step_s, current_a, cell_voltage_v):
        """Count the charge, and correct the count by the voltage after a rest."""
        self.soc -= current_a * step_s / (3600 * CAPACITY_AH)
        self.rested_s = self.rested_s + step_s if abs(current_a) < REST_A else 0.0
        if self.rested_s >= REST_S:
            self.soc += (string_soc_at_rest(cell_voltage_v) - self.soc) * min(step_s / CORRECTION_S, 1.0)
        self.soc = min(max(self.soc, 0.0), 1.0)

    def protect(self, cell_voltage_v, temperature_c):
        """A switch that opens stays open until the next power-up."""
        if max(cell_voltage_v) > MAX_CELL_V:
            self.charge_on = False
        if min(cell_voltage_v) < MIN_CELL_V:
            self.discharge_on = False
        if temperature_c > MAX_TEMPERATURE_C or min(cell_voltage_v) < LEAST_PLAUSIBLE_V:
            self.charge_on = self.discharge_on = False

    def balance(self, current_a, cell_voltage_v):
        """Near the top, and unless discharging, bleed each cell that is above the lowest."""
        lowest_v = min(cell_voltage_v)
        may_balance = lowest_v > BALANCE_ABOVE_V and current_a < REST_A
        return [may_balance and cell_v > lowest_v + BALANCE_WINDOW_V for cell_v in cell_voltage_v]

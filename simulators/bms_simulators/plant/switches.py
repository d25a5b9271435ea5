"""What stands between the load and the string: the load's own output, a contactor, and a switch for each direction."""


class Switches:
    """Call `note` after each change, which keeps the times."""

    def __init__(self, output_on: bool) -> None:
        self.output_on = output_on
        self.contactor_closed = self.charge_allowed = self.discharge_allowed = True
        self.live = False
        self.switched_off_s: float | None = None
        self.charge_cut_s: float | None = None
        self.discharge_cut_s: float | None = None

    def note(self, demand_a: float, time_s: float) -> None:
        charges = self.contactor_closed and self.charge_allowed
        discharges = self.contactor_closed and self.discharge_allowed
        self.charge_cut_s = None if charges else _since(self.charge_cut_s, time_s)
        self.discharge_cut_s = None if discharges else _since(self.discharge_cut_s, time_s)
        live = self.output_on and ((discharges and demand_a >= 0) or (charges and demand_a <= 0))
        if live != self.live:
            self.live, self.switched_off_s = live, None if live else time_s


def _since(earlier_s: float | None, time_s: float) -> float:
    return time_s if earlier_s is None else earlier_s

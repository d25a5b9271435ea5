"""What the emulated BMS boards have in common: two FETs, a gauge, and sleep."""

import math

from pydantic import Field

from bms_simulators.emulators.instrument import Instrument, Options


class _SleepOptions(Options):
    sleep_after_s: float | None = Field(None, gt=0)


class Sleep:
    """A board starts asleep, and sleeps again when nobody has spoken to it for a while."""

    def __init__(self, instrument: Instrument) -> None:
        self._after_s = instrument.setup.options(_SleepOptions).sleep_after_s
        self._now_s = instrument.setup.now_s
        self._heard_s = -math.inf

    def loses_frame(self) -> bool:
        quiet_s, self._heard_s = self._now_s() - self._heard_s, self._now_s()
        return self._after_s is not None and quiet_s > self._after_s


class Board:
    def __init__(self, instrument: Instrument, max_cells: int) -> None:
        instrument.setup.require_cells_at_most(max_cells)
        instrument.set_up_gauge()
        self._instrument = instrument
        self.charge_fet = self.discharge_fet = True

    @property
    def capacity_ah(self) -> float:
        return self._instrument.sampler.gauge.capacity_ah

    @property
    def remaining_ah(self) -> float:
        return self.soc_percent / 100 * self.capacity_ah

    @property
    def soc_percent(self) -> float:
        return 100 * self._instrument.sampler.latest_soc

    @property
    def cycles(self) -> int:
        return int(self._instrument.sampler.throughput_ah / (2 * self.capacity_ah)) & 0xFFFF

    def switch(self, *, charge: bool | None = None, discharge: bool | None = None) -> None:
        self.charge_fet = self.charge_fet if charge is None else charge
        self.discharge_fet = self.discharge_fet if discharge is None else discharge
        self._instrument.terminals.set_fets(self.charge_fet, self.discharge_fet)
        self._instrument.sampler.expire()

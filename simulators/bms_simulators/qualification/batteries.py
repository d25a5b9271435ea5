"""What the device under test is wired to: the plant, or a measured log in its place."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bms_daemon.logs.log import Log
from bms_drivers import InputError, Reading
from bms_simulators.dut.answer import Answer, DutError
from bms_simulators.emulators import RecordedLog
from bms_simulators.plant import Plant, PlantState, Setup
from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.plant.sensors import SensorFaults
from bms_simulators.plant.settings import PlantSettings
from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.scenarios.scenario import Scenario
from bms_simulators.wiring import LinkFaults


class SimulatedString:
    """The plant, behind the device's switches and balancing resistors."""

    def __init__(self, device: DeviceFile, scenario: Scenario, now_s: Callable[[], float]) -> None:
        base = PlantSettings(cell=device.cell_model, cells=device.cells, parallel=device.parallel)
        self.setup = setup = scenario.setup_for("", Setup(plant=base))
        if setup.plant.cells != device.cells:
            raise InputError(f"{scenario.source}: plant.cells: the device has {device.cells}. Leave this key out.")
        try:
            self.terminals = Plant(setup.plant.cell or device.cell_model, setup, now_s)
        except InputError as error:
            raise InputError(f"{scenario.source}: {error}") from None
        self.link_faults = self.terminals.faults.link
        self.truth = self.terminals.truth
        self._device = device
        self._sensor_faults = SensorFaults()
        self._fets: tuple[bool, bool] | None = None
        self._closed: bool | None = None
        self._balancing: tuple[bool, ...] = ()

    def sample_times_s(self, end_s: float) -> Iterator[float]:
        """Up to the first at or after the end."""
        period_s = self._device.period_s
        return (round(step * period_s, 9) for step in range(math.ceil((end_s - TIME_TOLERANCE_S) / period_s) + 1))

    def measure(self) -> Reading:
        reading = self.terminals.measure(self._sensor_faults)
        return replace(reading, time_s=round(reading.time_s or 0.0, 5))  # the plant's steps leave rounding errors

    def obey(self, answer: Answer, truth: PlantState) -> None:
        if answer.charge_on is not None or answer.discharge_on is not None:
            was = self._fets or (True, True)
            charge = was[0] if answer.charge_on is None else answer.charge_on
            discharge = was[1] if answer.discharge_on is None else answer.discharge_on
            if (charge, discharge) != self._fets:
                self._fets = charge, discharge
                self.terminals.set_fets(charge, discharge)
        if answer.contactor_closed not in (None, self._closed):
            self._closed = answer.contactor_closed
            self.terminals.set_contactor(bool(self._closed))
        if answer.balancing is not None and self._device.cell_emulator is None:  # which measures the real current
            self._balancing = answer.balancing
        if self._balancing and (any(self._balancing) or any(truth.tap_current_a)):
            self._bleed(truth)

    def _bleed(self, truth: PlantState) -> None:
        if not (ohm := self._device.balance_ohm):
            raise DutError("it balances a cell, but the device file has no balance_ohm to say how hard. Add that key")
        pairs = zip(self._balancing, truth.cell_voltage_v, strict=True)
        self.terminals.set_tap_currents(voltage_v / ohm if on else 0.0 for on, voltage_v in pairs)


class MeasuredString(RecordedLog):
    """A log with its `soc_ref`, shown by the clock. Nothing that the device does can change it."""

    def __init__(self, log: Log, now_s: Callable[[], float]) -> None:
        super().__init__(log)
        self.terminals = self
        self.link_faults = LinkFaults()
        self._now_s = now_s

    def sample_times_s(self, end_s: float) -> Iterator[float]:
        return itertools.takewhile(lambda time_s: time_s <= end_s, self._log.time_s.tolist())

    def measure(self) -> Reading:
        self.rows_served = self._row()
        return super().measure()

    def truth(self) -> PlantState:
        log, row = self._log, self._row()
        assert log.soc_ref is not None and log.cell_voltage_v is not None and log.temperature_c is not None
        soc = float(log.soc_ref[row])
        return PlantState(
            time_s=self._now_s(),
            soc=soc,
            current_a=float(log.current_a[row]),
            voltage_v=float(log.voltage_v[row]),
            temperature_c=float(log.temperature_c[row]),
            capacity_ah=math.nan,
            r0_ohm=math.nan,
            output_on=True,
            switched_off_s=None,
            cell_soc=(soc,),
            cell_voltage_v=tuple(log.cell_voltage_v[row].tolist()),
        )

    def obey(self, answer: Answer, truth: PlantState) -> None:
        pass

    def _row(self) -> int:
        return int(np.searchsorted(self._log.time_s, self._now_s() + TIME_TOLERANCE_S)) - 1

"""A current source with a voltage compliance, which draws all the current it can from a cell that is above it."""

from collections.abc import Awaitable, Callable
from functools import partial

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.profile import fill
from bms_drivers.scpi.client import Client
from bms_drivers.scpi.output import ScpiOutput
from bms_drivers.scpi.profile import Control

STRING_HEADROOM = 1.25  # for a string whose limit is above the profile's `wide_v`


class ComplianceOutput(ScpiOutput):
    """Goes on at 0 A with a wide compliance, and looks at the cell. Only a charge narrows it to the cell's limit."""

    def __init__(
        self, client: Client, control: Control, fixed_range_a: float | None, measure: Callable[[], Awaitable[Reading]]
    ) -> None:
        super().__init__(client, control, fixed_range_a)
        assert control.compliance
        self._compliance = control.compliance
        self._measure = measure
        self._compliance_v: float | None = None
        self._first_current_a: float | None = None  # held back until the cell has been seen; None once it has

    @property
    def _wide_v(self) -> float:
        wide_v, max_v = self._compliance.wide_v, self._window["max_voltage_v"]
        return wide_v if self._window["trip_voltage_v"] < wide_v else STRING_HEADROOM * max_v

    async def _write_guards(self) -> None:
        self._compliance_v = None
        await super()._write_guards()

    async def _prepare_start(self) -> None:
        await super()._prepare_start()
        self._first_current_a = 0.0
        await self._write_compliance(self._wide_v)

    async def _write_set_point(self, current_a: float) -> None:
        if self._first_current_a is not None:
            self._first_current_a, current_a = current_a, 0.0
        if current_a < 0 and self._compliance_v != self._window["max_voltage_v"]:
            await self._refuse_unless_between(0.0, self._window["max_voltage_v"])
        if self._compliance_v != self._compliance_for(current_a):
            await self._setter.forget_errors()
        await self._drive(current_a)

    async def _drive(self, current_a: float) -> None:
        """The link may die after any write, so the ceiling comes before a charge and goes only after it."""
        if current_a < 0:
            await self._write_compliance(self._compliance_for(current_a))
        await super()._write_set_point(current_a)
        await self._write_compliance(self._compliance_for(current_a))

    def _compliance_for(self, current_a: float) -> float:
        return self._window["max_voltage_v"] if current_a < 0 else self._wide_v

    async def _switch_on(self) -> None:
        await super()._switch_on()
        if (current_a := self._first_current_a) is None:
            return
        try:
            lowest_v = self._window["floor_voltage_v"] if current_a > 0 else 0.0
            await self._refuse_unless_between(lowest_v, self._window["max_voltage_v"])
            self._session.refuse_if_overtaken()
            self._first_current_a = None
            await self._drive(current_a)
            await self._setter.refuse_on_errors()
        except DeviceError:
            await self._switch_off()
            raise

    async def _write_compliance(self, wanted_v: float) -> None:
        if wanted_v != self._compliance_v:
            self._compliance_v = None
            read_back = partial(self._shows_number, self._compliance.query, wanted_v, optional=True)
            await self._setter.set_without_error(fill(self._compliance.command, {"value": wanted_v}), read_back)
            self._compliance_v = wanted_v

    async def _refuse_unless_between(self, lowest_v: float, highest_v: float) -> None:
        voltage_v = (await self._session.twice(self._measure)).voltage_v
        if voltage_v is None or not lowest_v <= voltage_v <= highest_v:
            found = "no voltage" if voltage_v is None else f"{voltage_v:.4g} V"
            raise DeviceError(
                f"{self._session.name}: the instrument finds {found}, and needs {lowest_v:.4g} to {highest_v:.4g} V "
                "for this current. Check the cell, its leads and the channel's limits."
            )

"""A plant on a cell emulator, for a real BMS: each cell's voltage goes out, and each tap's current comes back."""

import contextlib
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from bms_daemon.rig.config.output_list import ListedOutput
from bms_drivers import DeviceError, InputError
from bms_drivers.cell_emulator.device import CellEmulator
from bms_drivers.cell_emulator.profile import ROLE, CellEmulatorProfile
from bms_drivers.registry import load_profile
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import read_text, validate
from bms_simulators.plant.pacing import Pacer
from bms_simulators.plant.simulation import Plant
from bms_simulators.plant.ways_out import WaysOut

AT_LIMIT_SHARE = 0.98
LONGEST_INRUSH_S = 1.0
FORGIVEN_SHARE = 0.1  # of the time off the limit, so that rare inrushes do not add up and a chopped overload does
MOST_FED_A = 0.005  # for each cell; above a meter's offset

log = logging.getLogger(__name__)


class DrivenCells:
    """`async with` it, and the outputs are on. However that block is left, they are then off, and read back.

    `table` has `profile`, `port`, `min_cell_v`, `max_cell_v` and `current_limit_a`. It stands in the file `source`,
    where relative paths start. Making one checks it, and touches no port. `guard` starts a second process, which
    switches off if this one is killed or stalls; it needs real time.
    """

    def __init__(
        self, plant: Plant, table: Mapping[str, Any], source: Path = Path("DrivenCells"), guard: bool = True
    ) -> None:
        settings = validate(DeviceSettings, dict(table), source, (ROLE,))
        self._plant = plant
        self._ways_out = WaysOut(_listed(settings, source, plant.cells) if guard else None)
        context = DeviceContext(source, (ROLE,), "", plant.cells, takeover=self._ways_out.takeover)
        try:
            profile = load_profile(settings.profile, source.parent)
        except InputError as error:
            raise context.error("profile", str(error)) from None
        if not isinstance(profile, CellEmulatorProfile):
            raise context.error("profile", f'{settings.profile} is no cell emulator. Give one such as "ngi-n83624".')
        self._emulator = CellEmulator(settings, profile, context)
        self._at_limit_s = 0.0
        self._checked_s: float | None = None
        self.warnings: list[str] = []  # each is logged too
        self.overload: str | None = None  # set once a tap has been at its limit for longer than an inrush

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            await stack.enter_async_context(self._ways_out.leaving_off(self._emulator))
            stack.callback(self._plant.set_tap_currents, [0.0] * self._plant.cells)
            await self._emulator.switch_on(self._plant.truth().cell_voltage_v)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        await self._stack.__aexit__(*exception)

    async def exchange(self) -> None:
        """Once for each step. After a `DeviceError` the outputs are off, and stay so."""
        try:
            self._ways_out.require_guard()
            currents_a = await self._emulator.exchange(self._plant.truth().cell_voltage_v)
            self._check(currents_a)
        except DeviceError:
            with contextlib.suppress(DeviceError):  # leaving the block insists
                await self._emulator.switch_off()
            raise
        self._plant.set_tap_currents(currents_a)

    async def run(self, pacer: Pacer, duration_s: float = math.inf) -> None:
        """Exchange at the pacer's rate. A plant with no clock of its own is stepped."""
        start_s = self._plant.time_s
        async for time_s in pacer.ticks(duration_s):
            if not self._plant.has_clock:
                self._plant.step(max(start_s + time_s - self._plant.time_s, 0.0))
            await self.exchange()

    def _check(self, currents_a: Sequence[float]) -> None:
        name, limit_a = self._emulator.name, self._emulator.options.current_limit_a
        most_a = max(map(abs, currents_a))
        if most_a > 10 * limit_a + 0.1:
            raise DeviceError(f"{name}: it reads {most_a:g} A, far above its limit. Check the profile's current.scale.")
        is_at_limit = most_a >= AT_LIMIT_SHARE * limit_a
        self._count_time(is_at_limit)
        if is_at_limit:
            self._warn_once(f"{name}: a tap draws all of current_limit_a, so its voltage is not the plant's.")
        if is_at_limit and self._at_limit_s > LONGEST_INRUSH_S and not self.overload:
            cell = [abs(current_a) for current_a in currents_a].index(most_a) + 1
            self.overload = (
                f"the tap of cell {cell} was held at the cell emulator's limit of {limit_a:g} A, so the BMS did not "
                "see the plant's voltage. Look for a short, or raise current_limit_a"
            )
        if sum(currents_a) < -MOST_FED_A * len(currents_a):
            self._warn_once(f"{name}: the taps seem to charge the cells. Check the sign, and set positive_current.")

    def _count_time(self, is_at_limit: bool) -> None:
        now_s = self._plant.time_s
        step_s, self._checked_s = 0.0 if self._checked_s is None else now_s - self._checked_s, now_s
        # One late step says little of the time before it, so it cannot make an overload by itself.
        change_s = min(step_s, LONGEST_INRUSH_S / 2) if is_at_limit else -FORGIVEN_SHARE * step_s
        self._at_limit_s = max(self._at_limit_s + change_s, 0.0)

    def _warn_once(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)
            log.warning("%s", warning)


def _listed(settings: DeviceSettings, source: Path, cells: int) -> ListedOutput:
    text = None
    if settings.profile.lower().endswith(".toml"):
        with contextlib.suppress(InputError):
            text = read_text(source.parent / settings.profile)
    return ListedOutput(
        config_path=source.absolute(),
        channel=settings.profile,
        role=ROLE,
        device=settings.model_dump(),
        cells=cells,
        profile_text=text,
    )

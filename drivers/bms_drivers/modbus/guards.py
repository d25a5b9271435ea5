"""Writes the registers that must hold before an output goes on, and reads them back."""

import logging
import math
from collections.abc import Sequence
from functools import partial

from bms_drivers.errors import DeviceError
from bms_drivers.modbus.client import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, ILLEGAL_VALUE, Client, RefusedError
from bms_drivers.modbus.profile import Write

Encoded = Sequence[tuple[Write, float]]  # each with its raw value

NO_SUCH_REGISTER = (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS)

log = logging.getLogger(__name__)


class Guards:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._session = client.session
        self._lowered: dict[Write, int] = {}
        self._warnings: set[str] = set()

    async def write(self, encoded: Encoded, is_live: bool = False) -> None:
        """An output that is on may refuse a change of mode, so there what already holds is left alone."""
        for write, raw in encoded:
            if is_live and await self._holds(write, raw):
                continue
            try:
                await self._write(write, raw)
                self._lowered.pop(write, None)
            except RefusedError as error:
                if write.lower_if_refused and error.code == ILLEGAL_VALUE:
                    await self._write_highest_below(write, int(raw))
                elif write.optional and error.code in NO_SUCH_REGISTER:
                    self.warn_once(f"it lacks register {write.address}, so that is not set. Check it at the panel.")
                else:
                    raise

    async def read_back(self, encoded: Encoded) -> None:
        for write, raw in encoded:
            if await self._holds(write, raw) is False:
                raise DeviceError(
                    f"{self._session.name}: register {write.address} did not keep the {raw:g} that was written to it. "
                    "Check the instrument's own limits and mode, and that it allows remote control."
                )

    def warn_once(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            log.warning("%s: %s", self._session.name, message)

    async def _holds(self, write: Write, raw: float) -> bool | None:
        try:
            shown = await self._session.twice(partial(self._client.read_value, write))
        except RefusedError as error:
            if error.code not in NO_SUCH_REGISTER:
                raise
            self.warn_once(f"register {write.address} cannot be read back. Check that setting at the panel.")
            return None
        raw = self._lowered.get(write, raw)
        rounding = 1 if isinstance(write.value, str) and write.table != "coil" and write.type != "f32" else 0
        return math.isclose(shown, raw, rel_tol=1e-6, abs_tol=rounding)

    async def _write_highest_below(self, write: Write, refused: int) -> None:
        """Bisection finds a limit that was set at the panel, with no need for a register that shows it."""
        taken = 0
        guesses = [self._lowered[write] + 1, self._lowered[write]] if write in self._lowered else []
        while refused - taken > 1:
            raw = guesses.pop() if guesses and taken < guesses[-1] < refused else (taken + refused) // 2
            try:
                await self._write(write, raw)
                taken = raw
            except RefusedError as error:
                if error.code != ILLEGAL_VALUE:
                    raise
                refused = raw
        if not taken:
            raise DeviceError(f"{self._session.name}: register {write.address} is limited to 0. Raise it at the panel.")
        self._lowered[write] = taken
        self.warn_once(f"register {write.address} takes no more than {taken}. That limit may hold the current back.")

    async def _write(self, write: Write, raw: float) -> None:
        await self._session.twice(partial(self._client.write, write, raw))

"""Commands and queries to one SCPI instrument."""

import asyncio
import contextlib
import logging
from functools import partial

from bms_drivers.errors import DeviceError
from bms_drivers.links.framing import Request
from bms_drivers.links.session import NoReplyError, Session
from bms_drivers.scpi.framing import IDENTITY, NUMBERS, WORD, Number, parse_numbers

TRIES_OF_A_NEW_QUERY = 2
NEW_QUERY_WAIT_S = 0.2  # beside a few times what the last reply took; whole time-outs would hold up the polls

log = logging.getLogger(__name__)


class Client:
    """All numbers look alike, so after a lost reply `*IDN?` shows where the late ones end."""

    def __init__(self, session: Session, terminator: str, harmless_query: str) -> None:
        self.session = session
        self._harmless_query = harmless_query
        self._terminator = terminator
        self._identify = Request(self._frame("*IDN?"), IDENTITY)
        self._has_met = False
        self._knows: dict[str, bool] = {}  # by query

    async def send(self, command: str) -> None:
        await self.session.tell(self._frame(command))

    async def numbers(self, query: str, timeout_s: float | None = None) -> list[Number]:
        return parse_numbers(await self._ask(query, NUMBERS, timeout_s)) or []

    async def number(self, query: str, timeout_s: float | None = None) -> float:
        return self._one_number(query, await self._ask(query, NUMBERS, timeout_s))

    async def number_if_known(self, query: str) -> float | None:
        reply = await self.if_known(query, NUMBERS)
        return None if reply is None else self._one_number(query, reply.encode())

    async def if_known(self, query: str, shape: str) -> str | None:
        """None where the firmware lacks this query. One that has been answered once must be answered ever after."""
        if query in self._knows:
            return (await self.session.twice(partial(self._ask, query, shape))).decode() if self._knows[query] else None
        reply = await self._try_out(query, shape)
        self._knows[query] = reply is not None
        if reply is None:
            log.warning(
                "%s: it does not answer %s, so that is not checked. See to it at the panel.", self.session.name, query
            )
        return reply

    async def word(self, query: str) -> str:
        return (await self._ask(query, WORD)).decode().upper()

    async def show_life(self) -> None:
        """Return once the instrument has worked through the commands sent so far."""
        await self.numbers(self._harmless_query)

    def misfit(self, query: str, problem: str) -> DeviceError:
        self.session.doubt(NUMBERS)
        return DeviceError(f"{self.session.name}: the reply to {query} {problem}")

    def _one_number(self, query: str, reply: bytes) -> float:
        numbers = parse_numbers(reply) or []
        if len(numbers) != 1 or numbers[0].value is None:
            raise self.misfit(query, "is not one number.")
        return numbers[0].value

    async def _try_out(self, query: str, shape: str) -> str | None:
        """Silence shows that a query is unknown only if `*IDN?` is answered before and after its last try."""
        for _ in range(TRIES_OF_A_NEW_QUERY):
            with contextlib.suppress(TimeoutError, NoReplyError):
                async with asyncio.timeout(NEW_QUERY_WAIT_S + 4 * self.session.latency_s):
                    return (await self._ask(query, shape)).decode()
            await self.session.twice(partial(self._ask, "*IDN?", IDENTITY))
        return None

    async def _ask(self, query: str, shape: str, timeout_s: float | None = None) -> bytes:
        if not self._has_met:
            await self._meet()
        reply = await self.session.ask(
            Request(self._frame(query), shape, timeout_s=timeout_s), None if shape == IDENTITY else self._identify
        )
        self._has_met = True
        return reply

    async def _meet(self) -> None:
        """A home-made instrument may ignore `*IDN?`. Then only a spell of silence shows that a reply is lost."""
        self.session.knows_marker = False
        with contextlib.suppress(NoReplyError):
            await self.session.ask(self._identify)
            self.session.knows_marker = self._has_met = True

    def _frame(self, text: str) -> bytes:
        return (text + self._terminator).encode()

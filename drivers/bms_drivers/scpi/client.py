"""Commands and queries to one SCPI instrument."""

import contextlib

from bms_drivers.errors import DeviceError
from bms_drivers.links.framing import Request
from bms_drivers.links.session import NoReplyError, Session
from bms_drivers.scpi.framing import IDENTITY, NUMBERS, WORD, Number, parse_numbers


class Client:
    """All numbers look alike, so after a lost reply `*IDN?` shows where the late ones end."""

    def __init__(self, session: Session, terminator: str, harmless_query: str) -> None:
        self.session = session
        self._harmless_query = harmless_query
        self._terminator = terminator
        self._identify = Request(self._frame("*IDN?"), IDENTITY)
        self._has_met = False

    async def send(self, command: str) -> None:
        await self.session.tell(self._frame(command))

    async def numbers(self, query: str) -> list[Number]:
        return parse_numbers(await self._ask(query, NUMBERS)) or []

    async def number(self, query: str) -> float:
        numbers = await self.numbers(query)
        if len(numbers) != 1 or numbers[0].value is None:
            raise self.misfit(query, "is not one number.")
        return numbers[0].value

    async def word(self, query: str) -> str:
        return (await self._ask(query, WORD)).decode().upper()

    async def show_life(self) -> None:
        """Return once the instrument has worked through the commands sent so far."""
        await self.numbers(self._harmless_query)

    def misfit(self, query: str, problem: str) -> DeviceError:
        self.session.doubt(NUMBERS)
        return DeviceError(f"{self.session.name}: the reply to {query} {problem}")

    async def _ask(self, query: str, shape: str) -> bytes:
        if not self._has_met:
            await self._meet()
        reply = await self.session.ask(Request(self._frame(query), shape), self._identify)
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

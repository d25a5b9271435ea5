"""A profile's commands and queries, for the run of channels that is in use."""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from bms_drivers.errors import DeviceError
from bms_drivers.links.session import NoReplyError, Result
from bms_drivers.profile import fill
from bms_drivers.scpi.client import Client


class Channels:
    """Its methods are called during a turn on the link."""

    def __init__(self, client: Client, numbers: range, fitted: int) -> None:
        self.numbers = numbers
        self._client = client
        self._fitted = fitted

    def filled(self, template: str, **values: float) -> str:
        listed = template.replace("{channels}", ",".join(map(str, self.numbers)))
        return fill(listed, {"first": self.numbers[0], "last": self.numbers[-1], **values})

    async def send(self, template: str, **values: float) -> None:
        for number in self.numbers if "{n}" in template else self.numbers[:1]:
            await self._client.send(self.filled(template, n=number, **values))

    async def ask(
        self, template: str, only: Sequence[int] = (), one_for_all: bool = False, timeout_s: float | None = None
    ) -> dict[int, float]:
        """By channel. A query with `{n}` is asked of those in `only`, or of each."""
        if "{n}" in template:
            ask = partial(self._client.number, timeout_s=timeout_s)
            return {n: await self._twice(ask, self.filled(template, n=n)) for n in only or self.numbers}
        query = self.filled(template)
        numbers = await self._twice(partial(self._client.numbers, timeout_s=timeout_s), query)
        values = [number.value for number in numbers]
        if len(values) == self._fitted:
            values = [values[number - 1] for number in self.numbers]
        elif len(values) == 1 and one_for_all:
            values *= len(self.numbers)
        if len(values) != len(self.numbers):
            raise self._client.misfit(query, f"has {len(values)} items for {len(self.numbers)} channels.")
        known = {number: value for number, value in zip(self.numbers, values, strict=True) if value is not None}
        for number in set(self.numbers) - known.keys():
            raise DeviceError(f"{self._client.session.name}: channel {number} gives no value for {query}.")
        return known

    async def _twice(self, ask: Callable[[str], Awaitable[Result]], query: str) -> Result:
        try:
            return await self._client.session.twice(partial(ask, query))
        except NoReplyError as error:
            raise NoReplyError(f"{str(error).rstrip('.')}. The query was {query}") from None

"""The instrument's side of SCPI: lines, headers in all their spellings, parameters and the error queue."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from random import Random
from typing import Literal

from bms_simulators.emulators.instrument import FramedSession, Instrument, Options, Session, Setup, garble_text

MAX_LINE_BYTES = 4096
MAX_QUEUED_ERRORS = 10
NOT_MEASURED = 9.91e37

BAD_TYPE = (-104, "Data type error")
UNDEFINED_HEADER = (-113, "Undefined header")
SETTINGS_CONFLICT = (-221, "Settings conflict")
OUT_OF_RANGE = (-222, "Data out of range")
ILLEGAL_VALUE = (-224, "Illegal parameter value")

_DECIMAL = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


class ScpiError(Exception):
    """Goes to the error queue. The command does nothing, and a query gets no reply."""

    def __init__(self, error: tuple[int, str]) -> None:
        self.error = error


@cache
def spellings(header: str) -> re.Pattern[str]:
    """Match a header as manuals write it: `[SOURce:]CURRent[:LEVel]` has optional nodes and short forms."""
    pattern = header.replace("*", r"\*").replace("?", r"\?").replace("[", "(?:").replace("]", ")?")
    return re.compile(re.sub("[a-z]+", r"(?:\g<0>)?", pattern), re.IGNORECASE)


def number(text: str, lowest: float, highest: float) -> float:
    if spellings("MINimum").fullmatch(text):
        return lowest
    if spellings("MAXimum").fullmatch(text):
        return highest
    if not _DECIMAL.fullmatch(text):
        raise ScpiError(BAD_TYPE)
    if not (math.isfinite(value := float(text)) and lowest <= value <= highest):
        raise ScpiError(OUT_OF_RANGE)
    return value


def keyword(text: str, *choices: str) -> str:
    """The short form of the choice that `text` spells."""
    for choice in choices:
        if spellings(choice).fullmatch(text.strip(" '\"")):
            return re.sub(r"\[.*?]|[a-z]", "", choice)
    raise ScpiError(ILLEGAL_VALUE)


def boolean(text: str) -> bool:
    return keyword(text, "ON", "1", "OFF", "0") in ("ON", "1")


def commands_in(line: str) -> Iterator[tuple[str, str]]:
    """Each whole header with its parameters. After `;`, a header with no colon continues the previous one's path."""
    path = ""
    for command in filter(None, map(str.strip, line.split(";"))):
        header, *parameters = command.split(maxsplit=1)
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        yield header, "".join(parameters)


class Commands:
    """An instrument's command tree."""

    def __init__(self, identity: str) -> None:
        self._handlers: list[tuple[re.Pattern[str], Callable[[str], object]]] = []
        self._handler = lru_cache(self._find_handler)  # a client asks the same few things at each poll
        self._errors: deque[tuple[int, str]] = deque()
        self.query("*IDN?", lambda: identity)
        self.query("*OPC?", lambda: "1")
        self.query("SYSTem:ERRor[:NEXT]?", self._next_error)
        self.command("*CLS", lambda _: self._errors.clear())
        self.command("*WAI", lambda _: None)

    def command(self, header: str, handler: Callable[[str], object]) -> None:
        self._handlers.append((spellings(header), handler))

    def query(self, header: str, handler: Callable[[], str]) -> None:
        self.command(header, lambda _: handler())

    def setting(self, header: str, write: Callable[[str], object], read: Callable[[], str]) -> None:
        self.command(header, write)
        self.query(header + "?", read)

    def stored(self, header: str, value: str, parse: Callable[[str], object]) -> None:
        """A setting that can be read back, but has no bearing on a virtual battery."""

        def store(text: str) -> None:
            nonlocal value
            parsed = parse(text)
            value = str(int(parsed) if isinstance(parsed, bool) else parsed)

        self.setting(header, store, lambda: value)

    def execute(self, line: str) -> str | None:
        replies = []
        for header, parameters in commands_in(line):
            try:
                reply = self._handler(header)(parameters)
            except ScpiError as refusal:
                self.queue_error(refusal.error)
                break
            if header.endswith("?"):
                replies.append(str(reply))
        return ";".join(replies) if replies else None

    def queue_error(self, error: tuple[int, str]) -> None:
        if len(self._errors) < MAX_QUEUED_ERRORS:
            self._errors.append(error)

    def _find_handler(self, header: str) -> Callable[[str], object]:
        for pattern, handler in self._handlers:
            if pattern.fullmatch(header):
                return handler
        raise ScpiError(UNDEFINED_HEADER)

    def _next_error(self) -> str:
        code, text = self._errors.popleft() if self._errors else (0, "No error")
        return f'{code},"{text}"'


class ScpiSession(FramedSession):
    def __init__(self, execute: Callable[[str], str | None], terminator: str = "\n") -> None:
        super().__init__()
        self._execute = execute
        self._terminator = terminator

    def line_went_quiet(self) -> None:
        """Someone may be typing."""

    def take_request(self) -> bytes | None:
        if end := re.search(rb"[\r\n]", self.buffer):
            return self.take(end.end())
        del self.buffer[MAX_LINE_BYTES + 1 :]
        return None

    def answer(self, request: bytes) -> bytes | None:
        if len(request) > MAX_LINE_BYTES:
            return None
        reply = self._execute(request.decode("ascii", errors="replace").strip())
        return None if reply is None else (reply + self._terminator).encode()

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)


class _Options(Options):
    nul: Literal["alone", "before_terminator"] | None = None  # some firmware ends its replies with one


class ScpiInstrument(Instrument):
    tcp_terminator: str = "\n"
    serial_terminator: str = "\n"

    def __init__(self, setup: Setup, identity: str) -> None:
        super().__init__(setup)
        self.commands = Commands(identity)
        self._nul = setup.options(_Options).nul

    def connect(self, over_tcp: bool) -> Session:
        terminator = self.tcp_terminator if over_tcp else self.serial_terminator
        endings = {None: terminator, "alone": "\0", "before_terminator": "\0" + terminator}
        return ScpiSession(self.execute, endings[self._nul])

    def execute(self, line: str) -> str | None:
        return self.commands.execute(line)

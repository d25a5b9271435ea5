"""What every emulator is made of. Nothing here does I/O: bytes go in, replies come out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any, Literal, Protocol, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from bms_drivers import InputError
from bms_drivers.links.settings import SerialSettings
from bms_drivers.toml_file import validate
from bms_simulators.emulators.sampler import Sampler
from bms_simulators.wiring import Terminals


class Options(BaseModel):
    """The keys of a device table that an emulator heeds. The others are the driver's business."""

    model_config = ConfigDict(extra="ignore", frozen=True, allow_inf_nan=False)


class SignOptions(Options):
    positive_current: Literal["discharge", "charge"] = "discharge"

    @property
    def sign(self) -> int:
        return 1 if self.positive_current == "discharge" else -1


class GaugeOptions(Options):
    gauge_capacity_ah: float | None = Field(None, gt=0, le=655)
    gauge_soc: float | None = Field(None, ge=0, le=1)


SomeOptions = TypeVar("SomeOptions", bound=Options)


@dataclass(frozen=True)
class Setup:
    profile: str
    terminals: Terminals
    settings: Mapping[str, Any]
    now_s: Callable[[], float]
    speed: float = 1.0  # of the client's clock against `now_s`
    heeded: set[str] = field(default_factory=set)  # the keys of `settings` that the emulator has looked for

    def options(self, model: type[SomeOptions], **defaults: object) -> SomeOptions:
        self.heeded.update(model.model_fields)
        given = {key: value for key, value in self.settings.items() if value is not None}
        return validate(model, defaults | given, f"the {self.profile} emulator")

    def require_cells_at_most(self, most: int) -> None:
        if self.terminals.cells > most:
            raise InputError(
                f"{self.profile} takes at most {most} cells, not {self.terminals.cells}. "
                "Use fewer cells or another profile."
            )


class Session(Protocol):
    """One client's conversation with an instrument."""

    def feed(self, data: bytes) -> list[bytes]:
        """Take bytes, however they are split, and return the replies to the requests that they complete."""

    def line_went_quiet(self) -> None:
        """Called after a pause, before the bytes that follow it."""

    def garble(self, reply: bytes, random: Random) -> bytes:
        """Damage a reply in a way that a careful client can notice."""


class FramedSession(ABC):
    """A session of requests and replies. As it stands it suits binary frames with a checksum."""

    def __init__(self) -> None:
        self.buffer = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        self.buffer += data
        replies = []
        while self.buffer and (request := self.take_request()) is not None:
            if reply := self.answer(request):
                replies.append(reply)
        return replies

    @abstractmethod
    def take_request(self) -> bytes | None:
        """Remove the first whole request from the buffer, with any noise before it."""

    @abstractmethod
    def answer(self, request: bytes) -> bytes | None: ...

    def line_went_quiet(self) -> None:
        self.buffer.clear()

    def garble(self, reply: bytes, random: Random) -> bytes:
        return flip_bit(reply, random.randrange(len(reply)), random.randrange(8))

    def take(self, length: int) -> bytes:
        taken = bytes(self.buffer[:length])
        del self.buffer[:length]
        return taken


class ScanningSession(FramedSession):
    """Skips bytes until a sound frame starts the buffer.

    `frame_length` gives that frame's length, 0 if none starts there, or None if more bytes must come to tell.
    """

    def __init__(self, frame_length: Callable[[bytearray], int | None], answer: Callable[[bytes], bytes]) -> None:
        super().__init__()
        self._frame_length = frame_length
        self._answer = answer

    def take_request(self) -> bytes | None:
        while (length := self._frame_length(self.buffer)) == 0:
            del self.buffer[0]
        return None if length is None else self.take(length)

    def answer(self, request: bytes) -> bytes:
        return self._answer(request)


def garble_text(line: bytes, random: Random) -> bytes:
    """Turn one character into noise. Text has no checksum, so one digit for another could not be noticed."""
    return flip_bit(line, random.randrange(max(len(line.rstrip()), 1)), 7)


def flip_bit(data: bytes, index: int, bit: int) -> bytes:
    return data[:index] + bytes([data[index] ^ 1 << bit]) + data[index + 1 :]


class Instrument(ABC):
    """An instrument's state, which outlives its clients."""

    line = SerialSettings()  # as shipped
    address: int | None = None  # on a bus; None where the protocol has none
    tcp_idle_close_s: float | None = None

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.terminals = setup.terminals
        self.sampler = Sampler(setup.terminals, setup.now_s)

    @abstractmethod
    def connect(self, over_tcp: bool) -> Session: ...

    def set_up_gauge(self) -> None:
        """For an instrument that reports a SOC of its own."""
        options, gauge = self.setup.options(GaugeOptions), self.sampler.gauge
        gauge.initial_soc, gauge.given_capacity_ah = options.gauge_soc, options.gauge_capacity_ah

    def line_settings(self) -> SerialSettings:
        line = {key: self.setup.settings.get(key, getattr(self.line, key)) for key in SerialSettings.model_fields}
        return validate(SerialSettings, line, f"the {self.setup.profile} emulator")

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float | None:
        """Do what is due without a request, and return the time of the next call, if any.

        `broadcast` sends to every client. It is None while nobody could hear.
        """
        return None

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        self.terminals.set_current(current_a, limit_v)
        self.sampler.expire()

    def set_output(self, on: bool) -> None:
        self.terminals.set_output(on)
        self.sampler.expire()

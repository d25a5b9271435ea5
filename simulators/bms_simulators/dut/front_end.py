"""The emulated front-end that a program or board reads."""

import asyncio
import contextlib
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random

from bms_drivers import InputError, Reading
from bms_simulators.dut.can_bus import CanBusPort
from bms_simulators.dut.settings import DutSettings
from bms_simulators.emulators import emulator_names
from bms_simulators.emulators.can.adapter import CanNode
from bms_simulators.emulators.catalogue import make_instrument
from bms_simulators.emulators.conversation import Station
from bms_simulators.emulators.instrument import Instrument, Session, Setup
from bms_simulators.emulators.lines import Lines
from bms_simulators.emulators.serving import Link
from bms_simulators.emulators.vedirect import VeDirect
from bms_simulators.wiring import LinkFaults, Terminals

STREAMING = (CanNode, Lines, VeDirect)  # these send unasked, and cannot know whether anybody reads


class HeldSample:
    """Terminals that show one sample, however often they are read, until they are given the next."""

    def __init__(self, terminals: Terminals, on_read: Callable[[], None]) -> None:
        self._on_read = on_read
        self.reading: Reading | None = None  # with None, each read measures afresh
        self.cells = terminals.cells
        self.set_current, self.set_output, self.set_fets = (
            terminals.set_current,
            terminals.set_output,
            terminals.set_fets,
        )
        self._terminals = terminals

    @property
    def output_on(self) -> bool:
        return self._terminals.output_on

    def measure(self) -> Reading:
        self._on_read()
        return self.reading or self._terminals.measure()


class _Listener(Instrument):
    """A station that says nothing, and passes on all that the device sends."""

    def __init__(self, setup: Setup, hear: Callable[[bytes], None]) -> None:
        super().__init__(setup)
        self._hear = hear

    def connect(self, over_tcp: bool) -> Session:
        return self

    def feed(self, data: bytes) -> list[bytes]:
        self._hear(data)
        return []

    def line_went_quiet(self) -> None:
        pass

    def garble(self, reply: bytes, random: Random) -> bytes:
        return reply


class FrontEnd(Link):
    """In lock-step it sends only when it is shown a sample; otherwise it keeps its own time."""

    def __init__(
        self,
        settings: DutSettings,
        terminals: Terminals,
        faults: LinkFaults,
        hear: Callable[[bytes], None],
        own_pty: Path,
    ) -> None:
        given, folder = settings.front_end, settings.folder
        assert given is not None
        self._lock_step = settings.lock_step
        self._faults = faults
        self._is_keeping_time = False
        self.read_s = -math.inf  # on the loop's clock: when the latest measurement that was asked for gets there
        self._held = HeldSample(terminals, self._note_read)
        table = {"period_s": settings.period_s, **(given.model_extra or {})}
        if isinstance(table.get("dbc"), str):
            table["dbc"] = str(folder / table["dbc"])
        profile = given.profile if given.profile in emulator_names() else str(folder / given.profile)
        if not given.profile.endswith(".toml") and not Path(profile).exists():
            profile = given.profile  # for the message that lists the names
        setup = Setup(profile, self._held, table, asyncio.get_running_loop().time)
        self._station = Station(make_instrument(setup), faults, Random(0))
        stations = [self._station, Station(_Listener(setup, hear), LinkFaults(), Random(0))]
        pty = folder / given.pty if given.pty else None if given.serial else own_pty
        super().__init__(stations, given.host, given.tcp, pty, given.serial)
        if given.can:
            if not isinstance(self._station.instrument, CanNode):
                raise InputError(f"{given.profile} sends no CAN frames. Give tcp, pty or serial in place of can.")
            self.port = CanBusPort(stations, given.can, self._station.instrument.node.bitrate)

    @property
    def is_polled(self) -> bool:
        return not isinstance(self._station.instrument, STREAMING)

    @property
    def is_out_of_reach(self) -> bool:
        """By a link fault of the scenario."""
        return self._faults.silent or self._faults.disconnected

    @property
    def delay_s(self) -> float:
        return self._faults.delay_s

    def show(self, reading: Reading) -> None:
        self._held.reading = reading
        self._station.instrument.sampler.expire()
        self.send_due(self._station)

    def keep_time(self, station: Station) -> None:
        if not self._lock_step:
            self._is_keeping_time = True
            try:
                super().keep_time(station)
            finally:
                self._is_keeping_time = False

    def _note_read(self) -> None:
        if not self._is_keeping_time:
            self.read_s = asyncio.get_running_loop().time() + self.delay_s


@contextlib.contextmanager
def offer_front_end(
    settings: DutSettings, terminals: Terminals, faults: LinkFaults, hear: Callable[[bytes], None]
) -> Iterator[FrontEnd]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bms-sim-")))
        try:
            front_end = FrontEnd(settings, terminals, faults, hear, folder / "front-end")
            stack.callback(front_end.close)
            front_end.start()
        except InputError as error:
            raise InputError(f"{settings.path}: front_end: {error}") from None
        yield front_end

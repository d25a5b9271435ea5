"""What the pytest fixture `bms_bench` gives a test."""

import asyncio
import contextlib
import math
import os
import tempfile
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bms_daemon.core.records import EVENT_KINDS, Event, Record
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.rig.config import RigConfig, load_config, parse_config
from bms_drivers import InputError
from bms_drivers.calibration import Calibration
from bms_simulators.bench.bench import Bench
from bms_simulators.bench.emulation import Leads
from bms_simulators.bench.virtual_time import VirtualClock, use_virtual_time
from bms_simulators.emulators import serve_emulator
from bms_simulators.plant import PlantState
from bms_simulators.scenarios.expectations import Verdict
from bms_simulators.scenarios.scenario import Scenario, load_scenario, parse_scenario

Source = str | os.PathLike[str] | Mapping[str, Any]

HISTORY = 100_000
LEAST_EVENTS = 1000
COMMIT_PERIOD_S = 300.0  # each commit is a real disk write, for which virtual time stands still
FIRST_RECORD_S = 10.0
AFTER_POLL_S = 0.0005
LEAST_SPEED = 0.01
EMULATED_DEVICE = {"profile": "sim-modbus", "port": "tcp://127.0.0.1:502"}  # its emulator takes a free port instead


class BmsBench:
    """The real service on simulated cells, in virtual time and with no broker.

    `channel` may be left out wherever the rig has only one.
    """

    def __init__(self, state_dir: Path) -> None:
        self.state_dir = state_dir
        self._loop = asyncio.get_running_loop()
        self._stack = contextlib.AsyncExitStack()
        self._is_judged = self._has_played_all = False  # whether the test has asked for the failures
        self._started: Bench | None = None
        self._last_verdicts: list[Verdict] | None = None
        self._pairs: dict[str, deque[tuple[Record, PlantState]]] = {}
        self._events: dict[str, deque[Event]] = {}

    async def start(
        self,
        config: Source | None = None,
        scenario: Source | None = None,
        *,
        emulate: bool = False,
        history: int = HISTORY,
        speed: float = math.inf,
        **channel: Any,
    ) -> None:
        """Start, and return once each channel has its first record. From here on the test's loop is in virtual time.

        `config` and `scenario` are paths, or their content as dicts. With no config there is one channel, `cell1`, of
        `lg-hg2` cells, and other keywords are its keys. The latest `history` records of a channel are kept,
        and as many events, or 1000 if that is more. `speed` is the most virtual seconds to a real one.
        """
        if asyncio.get_running_loop() is not self._loop:
            raise InputError('bms_bench needs a loop of its own. Leave this test\'s loop_scope at "function".')
        if self._started:
            raise InputError("bms_bench is already started. Use restart(), or another test.")
        if emulate and config is None:
            channel.setdefault("device", EMULATED_DEVICE)
        rig_config, played = _read_config(config, channel), _read_scenario(scenario)
        if not speed >= LEAST_SPEED:
            raise InputError(f"speed: give {LEAST_SPEED:g} or more. At 1, a virtual second takes a real one.")
        use_virtual_time(self._loop).speed = speed
        self._pairs = {name: deque(maxlen=history) for name in rig_config.channels}
        self._events = {name: deque(maxlen=max(history, LEAST_EVENTS)) for name in rig_config.channels}
        bench = Bench(
            rig_config,
            played,
            emulate=emulate,
            use_broker=False,
            state_dir=self.state_dir,
            clock=VirtualClock(),
        )
        bench.player.event_listeners.append(lambda channel, event: self._events[channel].append(event))
        if history:
            bench.player.truth_listeners.append(self._keep_pair)
        self._started = await self._stack.enter_async_context(bench)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(FIRST_RECORD_S):
                await bench.first_records()
        await self.run(AFTER_POLL_S)  # so that `run(60)` takes in the poll at 60 s

    async def run(self, duration_s: float | None = None) -> None:
        """Let this much virtual time pass, or the rest of the scenario's. Raises if the service fails."""
        planned_s = self._bench.player.scenario.planned_s
        if duration_s is None:
            if planned_s is None:
                raise InputError("the scenario has no duration_s. Give run() a duration.")
            duration_s = planned_s - self.time_s + AFTER_POLL_S
        await self._bench.wait(duration_s)
        self._has_played_all = planned_s is not None and self.time_s >= planned_s

    async def command(self, command: str, channel: str | None = None, **fields: Any) -> Reply:
        """As on the `command` topic."""
        return await self._bench.command(self._name(channel), {"command": command, **fields})

    def inject(self, kind: str, channel: str | None = None, **fields: Any) -> None:
        """Add a fault with a scenario's keys. It starts now unless it has `at_s`."""
        self._bench.player.inject(self._name(channel), {"kind": kind, **fields})

    async def serve(self, profile: str, channel: str | None = None, *, pty: bool = False, **settings: Any) -> str:
        """Put another emulator on the channel's cells, for a client of your own, and return its address."""
        plant = self._bench.player.plants[self._name(channel)]
        link = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="bms-sim-")), "port") if pty else None
        emulator = serve_emulator(
            profile,
            Leads(plant, Calibration()),
            tcp_port=None if pty else 0,
            pty_link=link,
            faults=plant.faults.link,
            settings=settings,
        )
        return (await self._stack.enter_async_context(emulator)).port

    def address(self, channel: str | None = None, device: str = "device") -> str:
        """Where the emulator of one of the config's device tables listens."""
        addresses = self._bench.addresses(self._name(channel))
        if device not in addresses:
            cure = "Call serve(), or start with emulate=True and a device whose profile is an instrument's"
            cure = f"Give one of {', '.join(addresses)}" if addresses else cure
            raise InputError(f"{device}: has no emulator. {cure}.")
        return addresses[device]

    async def restart(self, down_s: float = 0.0) -> None:
        """Stop the daemon cleanly and start it on the same `state_dir`, while the plants carry on."""
        await self._bench.stop_daemon()
        await self.run(down_s)
        await self._bench.start_daemon()
        await self.run(AFTER_POLL_S)

    async def stop(self) -> None:
        """Stop everything. What was collected, and `state_dir`, stay. The fixture does this by itself."""
        if self._started and self._last_verdicts is None:
            self._last_verdicts = self._started.verdicts()  # now, since stopping switches the output off
        await self._stack.aclose()

    @property
    def config(self) -> RigConfig:
        return self._bench.config

    @property
    def time_s(self) -> float:
        return self._bench.player.now_s()

    def truth(self, channel: str | None = None) -> PlantState:
        """The plant as it is now."""
        return self._bench.player.plants[self._name(channel)].truth()

    def record(self, channel: str | None = None) -> Record:
        """The latest record, which is kept even with no history."""
        name = self._name(channel)
        if name not in self._bench.latest:
            raise LookupError(f"{name} has no record yet; its events: {[each.message for each in self._events[name]]}")
        return self._bench.latest[name]

    def records(self, channel: str | None = None) -> list[Record]:
        return [record for record, _ in self._pairs[self._name(channel)]]

    def truths(self, channel: str | None = None) -> list[PlantState]:
        """The plant as it was at each of `records()`."""
        return [truth for _, truth in self._pairs[self._name(channel)]]

    def events(self, kind: str | None = None, channel: str | None = None) -> list[Event]:
        if kind not in (None, *EVENT_KINDS):
            raise InputError(f"no event is of the kind {kind!r}. Give one of {', '.join(EVENT_KINDS)}.")
        return [event for event in self._events[self._name(channel)] if kind in (None, event.kind)]

    def failures(self) -> list[Verdict]:
        """The scenario's expectations that are not met, or could not be judged."""
        self._is_judged = True
        verdicts = self._bench.verdicts() if self._last_verdicts is None else self._last_verdicts
        return [verdict for verdict in verdicts if not verdict.passed]

    def unseen_failures(self) -> list[Verdict]:
        """Those of a test that played its scenario to the end and never asked, which must not pass for that."""
        return self.failures() if self._has_played_all and not self._is_judged else []

    @property
    def _bench(self) -> Bench:
        if self._started is None:
            raise InputError("bms_bench is not started. Call `await bms_bench.start()` first.")
        return self._started

    def _name(self, channel: str | None) -> str:
        names = self._bench.config.channels
        if channel is None and len(names) == 1:
            return next(iter(names))
        if channel is None or channel not in names:
            raise InputError(f"channel: give one of {', '.join(names)}.")
        return channel

    def _keep_pair(self, channel: str, truth: PlantState, record: Record | None) -> None:
        if record:
            self._pairs[channel].append((record, truth))


def _read_config(source: Source | None, channel: Mapping[str, Any]) -> RigConfig:
    if source is None:
        table = {"cell": "lg-hg2", "device": {"profile": "simulator"}, **channel}
        source = {"rig": "bench", "channels": {"cell1": table}}
    elif channel:
        raise InputError(f"{', '.join(channel)}: with a config, a channel's keys belong in it.")
    config = parse_config(source, Path("config")) if isinstance(source, Mapping) else load_config(Path(source))
    if "commit_period_s" in config.journal.model_fields_set:
        return config
    return config.model_copy(update={"journal": config.journal.model_copy(update={"commit_period_s": COMMIT_PERIOD_S})})


def _read_scenario(source: Source | None) -> Scenario:
    if source is None or isinstance(source, Mapping):
        return parse_scenario(source or {}, "the scenario", Path.cwd())
    return load_scenario(Path(source))

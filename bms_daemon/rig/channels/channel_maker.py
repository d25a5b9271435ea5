"""Makes a rig's channels, and gives each the past that its name and its instrument have."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import count

from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.rig.channels.announcer import Announcer, Listener
from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.channels.saved_state import control_of
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.interlock_file import InterlockFile, Memory
from bms_daemon.rig.protection.past import Past
from bms_drivers import Device


class ChannelMaker:
    def __init__(
        self,
        config: RigConfig,
        boot: str,
        clock: Clock,
        journal: Journal,
        outbox: Outbox | None,
        interlock_file: InterlockFile,
        listener: Listener,
        simulated: bool,
    ) -> None:
        self.stopped: set[str] = set()  # while no daemon ran
        self.save_memories = interlock_file.save
        self._config = config
        self._boot = boot
        self._clock = clock
        self._journal = journal
        self._outbox = outbox
        self._interlock_file = interlock_file
        self._listener = listener
        self._simulated = simulated
        self._states: dict[str, SavedState] = {}  # of the channels that do not run now
        self._past = Past(interlock_file)
        # A name's `seq` goes on through a boot, however often its channel is made anew.
        self._event_numbers: dict[str, Iterator[int]] = defaultdict(count)
        self._records: dict[str, int] = {}

    def make(self, plan: ChannelPlan, device: Device) -> Channel:
        clock, journal, numbers = self._clock, self._journal, self._event_numbers[plan.name]
        announcer = Announcer(self._config, plan, self._boot, clock, journal, self._outbox, self._listener, numbers)
        simulated = self._simulated or plan.config.device.profile == "simulator"
        return Channel(plan, device, clock, journal, announcer, simulated)

    async def read_past(self) -> None:
        states = await self._journal.read_states()
        self._states = states or {}
        await self._past.open(states)

    @property
    def former_channels(self) -> list[str]:
        """Those that the journal knows, and the config at the start did not."""
        return [name for name in self._states if name not in self._config.channels]

    def check_states(self, names: Collection[str]) -> None:
        """Raises `InputError` for one that a later release has saved."""
        for name in names:
            if saved := self._states.get(name):
                control_of(saved.text)

    async def claim_memories(self, config: RigConfig, names: Collection[str]) -> dict[str, Memory]:
        return await self._past.claim(config, names, self._states)

    async def restore(self, channel: Channel, memory: Memory | None) -> None:
        name = channel.plan.name
        channel.count_records_from(self._records.pop(name, 0))
        await channel.restore(
            self._states.pop(name, None), memory, self._interlock_file.note_change, name in self.stopped
        )
        self.stopped.discard(name)

    def keep_state_of(self, channel: Channel) -> None:
        """For the next channel of its name. It is kept in memory too, so that a failing disk loses nothing."""
        self._states[channel.plan.name], self._records[channel.plan.name] = channel.hand_over()

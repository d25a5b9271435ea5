"""The real service in this process, on a config file that a test edits."""

import asyncio
import contextlib
from collections import defaultdict

import tomli_w

from bms_daemon.core.records import Event, Record
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_drivers.registry import open_device
from bms_simulators.bench.virtual_time import VirtualClock
from support.instrument import Instrument


def controlled(port, **keys):
    """A channel's table, on the `Instrument` of that number."""
    return {"cell": "lg-hg2", "control": True, "device": {"profile": "x", "port": f"tcp://x:{port}"}} | keys


class EditedRig:
    def __init__(self, folder, top):
        self.rig = None
        self.path = folder / "rig.toml"
        self.instruments = defaultdict(lambda: Instrument(noise_a=0.003, noise_v=0.001))
        self.records, self.events = defaultdict(list), defaultdict(list)
        self._top = {"rig": "rig", "journal": {"commit_period_s": 60}} | (top or {})

    def write(self, top=None, **channels):
        self.path.write_text(tomli_w.dumps(self._top | (top or {}) | {"channels": channels}))

    async def reload(self, top=None, **channels):
        """Returns the changes, three seconds later."""
        self.write(top, **channels)
        changes = await self.rig.reload()
        await asyncio.sleep(3)
        return changes

    async def obey(self, channel, command, **fields):
        reply = await self.rig.command(channel, {"command": command, **fields})
        assert reply.ok, reply.error
        await asyncio.sleep(2)

    def messages(self, channel, kind):
        return [event.message for event in self.events[channel] if event.kind == kind]

    def hear(self, channel, payload):
        if isinstance(payload, Record | Event):
            (self.records if isinstance(payload, Record) else self.events)[channel].append(payload)

    def open_device(self, settings, context):
        if settings.profile != "x":
            return open_device(settings, context)
        return self.instruments[int(settings.port.rpartition(":")[2])]


@contextlib.asynccontextmanager
async def edited_rig(folder, top=None, **channels):
    """Needs virtual time. However it was edited, every `seq` must be without a gap, and every output off at the end."""
    lab = EditedRig(folder, top)
    lab.write(**channels)
    options = {"clock": VirtualClock(), "use_broker": False, "use_socket": True}
    async with Rig(load_config(lab.path), listener=lab.hear, open_device=lab.open_device, **options) as lab.rig:
        await asyncio.sleep(3)
        yield lab
    for payloads in (*lab.records.values(), *lab.events.values()):
        assert [each.seq for each in payloads] == list(range(len(payloads)))
    for records in lab.records.values():
        assert [each.time_s for each in records] == sorted(each.time_s for each in records)
    assert not any(each.on for each in lab.instruments.values())

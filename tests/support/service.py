"""The daemon as a user runs it: a process between an emulator and a real broker."""

import asyncio
import contextlib
import json
import sqlite3
import time
from types import SimpleNamespace

import paho.mqtt.client as paho
import tomli_w

from bms_daemon import load_cell
from bms_simulators.emulators import serve_emulator
from bms_simulators.plant import Plant, Setup
from support import wait_until


async def eventually(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, f"still not true after {timeout_s} s"
        await asyncio.sleep(0.01)
    return result


class Subscriber:
    """Collects all that is on a broker, on a thread of its own, and comes back after an outage."""

    def __init__(self, port, login=None, ca_file=None):
        self.messages = []
        self.subscriptions = 0
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        if login:
            self.client.username_pw_set(*login)
        if ca_file:
            self.client.tls_set(str(ca_file))
        self.client.reconnect_delay_set(0.3, 0.3)
        self.client.on_connect = lambda *_: self.client.subscribe("#", qos=1)
        self.client.on_subscribe = self._count_subscription
        self.client.on_message = lambda _, __, message: self.messages.append((message.topic, message.payload.decode()))
        self.client.connect_async("127.0.0.1", port)

    def _count_subscription(self, *_):
        self.subscriptions += 1

    def __enter__(self):
        self.client.loop_start()
        wait_until(lambda: self.subscriptions, what="the subscription")
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def texts(self, *leaves):
        return [text for topic, text in self.messages[:] if topic.rpartition("/")[2] in leaves]

    def payloads(self, *leaves):
        return [json.loads(text) for text in self.texts(*leaves)]

    def kinds(self):
        return [event["kind"] for event in self.payloads("event")]

    async def ask(self, payload, retain=False):
        """Command the channel `a` of the rig `rig`, and return the next reply."""
        replies = len(self.texts("reply"))
        payload = json.dumps(payload) if isinstance(payload, dict) else payload
        self.client.publish("bms/rig/a/command", payload, qos=1, retain=retain)
        return (await eventually(lambda: self.payloads("reply")[replies:], 20))[0]


class CountingPlant(Plant):
    polls = 0
    polls_at_off = None

    def measure(self):
        self.polls += 1
        return super().measure()

    def set_output(self, on):
        if self.output_on and not on:
            self.polls_at_off = self.polls
        super().set_output(on)


@contextlib.asynccontextmanager
async def one_client_at_a_time(address):
    """A port in front of another, that hangs up on a second client as many instruments do."""
    clients = []

    async def copy(reader, writer):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(4096):
                writer.write(data)

    async def relay(reader, writer):
        if clients:
            return writer.close()
        clients.append(writer)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", address.rpartition(":")[2])
        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
        return clients.clear()

    async with await asyncio.start_server(relay, "127.0.0.1") as server:
        yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"


@contextlib.asynccontextmanager
async def emulated_rig(folder, mqtt, setup=None, link="tcp", **channel):
    """A cell behind Modbus, and the config of a rig that polls it."""
    start_s = time.monotonic()
    plant = CountingPlant(load_cell("lg-hg2"), Setup.model_validate(setup or {}), lambda: time.monotonic() - start_s)
    where = {"pty_link": folder / "port"} if link == "pty" else {"tcp_port": 0}
    async with (
        serve_emulator("sim-modbus", plant, faults=plant.faults.link, **where) as served,
        (one_client_at_a_time if link == "one client" else contextlib.nullcontext)(served.port) as port,
    ):
        device = {"profile": "sim-modbus", "port": port} | channel.pop("device", {})
        channel = {"cell": "lg-hg2", "period_s": 0.05, "device": device} | channel
        config = folder / "rig.toml"
        config.write_text(tomli_w.dumps({"rig": "rig", "mqtt": mqtt, "channels": {"a": channel}}))
        yield SimpleNamespace(plant=plant, config=config)


def query_journal(folder, statement, *values):
    with contextlib.closing(sqlite3.connect(folder / "state/journal.sqlite3")) as journal, journal:
        return journal.execute(statement, values).fetchall()

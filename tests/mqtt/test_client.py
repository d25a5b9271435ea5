"""The daemon's own MQTT client, against mosquitto, paho, and servers that misbehave."""

import asyncio
import contextlib

import aiomqtt
import pytest

from bms_daemon.mqtt import client as client_module
from bms_daemon.mqtt import packets
from bms_daemon.mqtt.client import BrokerError, connected
from bms_daemon.mqtt.packets import Will
from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers import InputError
from support import free_port
from support.service import Subscriber, eventually

ACCEPTED = b"\x20\x02\x00\x00"


def connect(port):
    return connected(MqttSettings(port=port).connector(), "test", Will("t/status", "gone"))


@contextlib.asynccontextmanager
async def server_saying(answer):
    async def serve(reader, writer):
        with contextlib.closing(writer):
            await reader.read(1000)
            writer.write(answer)

    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        yield server.sockets[0].getsockname()[1]


@pytest.mark.parametrize(
    ("length", "encoded"), [(0, "00"), (127, "7f"), (128, "8001"), (16_383, "ff7f"), (16_384, "808001")]
)
def test_lengths_are_those_of_the_standard(length, encoded):
    assert packets.packet(0x30, bytes(length)) == bytes.fromhex("30" + encoded) + bytes(length)


async def test_answers_are_understood_however_the_stream_is_cut():
    async def serve(reader, writer):
        with contextlib.closing(writer):
            for answer in (ACCEPTED, b"\xd0\x00\x40\x02\x00\x01"):
                await reader.read(1000)
                for byte in answer:
                    writer.write(bytes([byte]))
                    await asyncio.sleep(0.005)

    acknowledged = []
    async with await asyncio.start_server(serve, "127.0.0.1") as server:
        async with connect(server.sockets[0].getsockname()[1]) as client:
            client.post("t/out", b"", lambda: acknowledged.append(1))
            with pytest.raises(BrokerError, match="closed the connection"):
                await client.watch()
        assert acknowledged == [1]


async def test_paho_hears_the_client_at_every_size(mosquitto):
    texts = ["é" * size for size in (0, 1, 59, 60, 61, 8190, 8192, 1_100_000)]
    with Subscriber(mosquitto.port) as paho:
        async with connect(mosquitto.port) as client:
            for text in texts:
                await client.publish("t/out", text.encode())
            await eventually(lambda: len(paho.texts("out")) == len(texts), 20)
    assert paho.texts("out") == texts


async def test_posts_keep_their_order_and_their_answers_when_the_ids_run_round(mosquitto, monkeypatch):
    monkeypatch.setattr(packets, "MAX_PACKET_ID", 7)
    acknowledged = []
    with Subscriber(mosquitto.port) as paho:
        async with connect(mosquitto.port) as client:
            for number in range(30):
                client.post("t/out", b"%d" % number, lambda number=number: acknowledged.append(number))
                await eventually(lambda number=number: len(acknowledged) > number - 5, 5)
            await eventually(lambda: len(acknowledged) == len(paho.texts("out")) == 30, 5)
    assert acknowledged == paho.payloads("out") == list(range(30))


async def test_an_idle_connection_lives_and_a_frozen_broker_is_found_and_given_the_will(mosquitto, monkeypatch):
    monkeypatch.setattr(client_module, "KEEPALIVE_S", 1)
    monkeypatch.setattr(client_module, "CHECK_PERIOD_S", 0.02)
    with Subscriber(mosquitto.port) as paho:
        async with connect(mosquitto.port):
            pass
        async with connect(mosquitto.port) as client:
            watching = asyncio.create_task(client.watch())
            await asyncio.sleep(2.3)
            assert (watching.done(), paho.texts("status")) == (False, [])
            mosquitto.freeze()
            with pytest.raises(BrokerError, match="no answer for 1 s"):
                await asyncio.wait_for(watching, 10)
        mosquitto.thaw()
        await eventually(lambda: paho.texts("status") == ["gone"], 10)


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        (b"", "closed the connection"),
        (b"\x20\x02\x00\x04", "Bad user name or password"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "does not speak MQTT"),
        (ACCEPTED, "closed the connection"),
        (ACCEPTED + b"\x30\xff\xff\xff\xff\xff", "does not speak MQTT"),
        (ACCEPTED + b"\x32\x03\x00\x09a", "does not speak MQTT"),
        (ACCEPTED + b"\x30\x03\x00\x01\xff", "does not speak MQTT"),
        (ACCEPTED + b"\xf0\x00", "does not speak MQTT"),
    ],
)
async def test_a_bad_answer_ends_the_connection_with_its_cause(answer, problem):
    with pytest.raises(BrokerError, match=problem):
        async with server_saying(answer) as port, connect(port) as client, asyncio.timeout(10):
            await client.watch()


@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"])
async def test_aiomqtt_also_names_a_port_that_is_no_broker(answer):
    with pytest.raises(aiomqtt.MqttError, match="whether it needs TLS"):
        async with server_saying(answer) as port, MqttSettings(port=port).connector().client():
            pass


async def test_a_closed_port_is_called_refused():
    with pytest.raises(BrokerError, match="Connection refused"):
        async with connect(free_port()):
            pass


def test_a_password_that_mqtt_cannot_carry_is_refused_at_the_start(monkeypatch):
    monkeypatch.setenv("LONG", "x" * 65_536)
    with pytest.raises(InputError, match="65535 bytes"):
        MqttSettings(username="rig", password_env="LONG").connector()

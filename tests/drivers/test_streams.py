import asyncio
import contextlib
import logging
import subprocess

import aiomqtt
import pytest

from bms_drivers import DeviceError, InputError, Reading
from bms_drivers.streams.inbox import MAX_WAITING_SAMPLES
from bms_drivers.streams.samples import SampleError, SampleParser, StreamSettings
from support import free_port, program
from support.mosquitto import Mosquitto
from support.scripted import Mute
from support.wires import next_reading, until

SAMPLE = b'{"current_a": 1.5, "voltage_v": 3.7}'


def parse(text, **keys):
    parser = SampleParser(StreamSettings(**keys))
    return [reading for line in text.encode().split(b"\n") for reading in parser.parse(line)]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("current_a,voltage_v\n1.5,3.7", {}),
        ('\ufeff"Voltage_V", note, Current_A\r\n# calibrated\n\n3.7, ok, +1.5e0\r', {}),
        ("current_a;voltage_v\n1,5;3,7", {}),
        ("current_a\tvoltage_v\ttemperature_c\n1.5\t3.7\t", {}),
        ("1.5  3.7 nan", {"columns": ["current_a", "voltage_v", "temperature_c"]}),
        ("current_a,voltage_v,time_s\n-1.5,3.7,9.9E37", {"positive_current": "charge"}),
        ('{"current_a": "1.5", "voltage_v": 3.7, "temperature_c": NaN, "cell_voltage_v": null}', {}),
        ('{"adc": {"mA": -1500}, "voltage_v": 3.7}', {"fields": {"current_a": {"key": "adc.mA", "scale": -1e-3}}}),
        (
            '[{"current_a": 1.5, "voltage_v": 3.7, "t": -127}]',
            {"fields": {"temperature_c": {"key": "t", "invalid": [-127]}}},
        ),
    ],
)
def test_the_forms_of_a_sample_give_the_same_reading(text, keys):
    assert parse(text, **keys) == [Reading(current_a=1.5, voltage_v=3.7)]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("cell2_v,cell1_v\novf,3.6", {}),
        ('{"cell_voltage_v": [3.6, null]}', {}),
        ("c1,c2\n3600,", {"fields": {"cell_voltage_v": {"key": "c{n}", "scale": 1e-3}}}),
    ],
)
def test_cells_come_as_columns_or_as_an_array(text, keys):
    assert parse(text, **keys) == [Reading(cell_voltage_v=(3.6, None))]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,3.7", "no header"),
        ("current_a,voltage_v\n1,5,3,7", "4 values for 2 columns"),
        ("current_a,voltage_v\n1.5,3_7", "voltage_v is not a number"),
        ('{"current_a": true}', "current_a is not a number"),
        ('{"amps": 1}', "name yours in `fields`"),
        ('{"current_a": 1', "not valid JSON"),
    ],
)
def test_what_is_no_sample_is_refused_with_its_cause(text, cause):
    with pytest.raises(SampleError, match=cause):
        parse(text)


async def listening(lab, kind, **keys):
    """A `lines` device whose port is open."""
    wire = await lab.wire(Mute(), kind)
    device = lab.device("lines", wire.port, **{"timeout_s": 5, **keys})
    first = asyncio.create_task(device.read())
    await until(lambda: device._stream.is_open and (kind == "pty" or wire.connections))
    return wire, device, first


@pytest.mark.parametrize("kind", ["pty", "tcp"])
async def test_no_line_is_skipped_among_noise_and_the_stream_resumes_after_unplugging(lab, kind, caplog):
    wire, device, first = await listening(lab, kind)
    wire.send(
        b"booting\ntime_s,voltage_v\n" + b"".join(b"%d,3.7\n~250B46900000FD94\r" % n for n in range(50)) + b"50,3"
    )
    assert [(await first).time_s] + [(await device.read()).time_s for _ in range(49)] == list(range(50))
    assert caplog.text.count("skipped what is no sample") == 1
    wire.unplug()
    with pytest.raises(DeviceError, match=r"unplugged|closed"):
        await device.read()
    await wire.plug_in()
    resumed = asyncio.create_task(next_reading(device))
    await until(lambda: device._stream.is_open and (kind == "pty" or wire.connections > 1))
    wire.send(b"\n51,3.8\n")
    assert await resumed == Reading(voltage_v=3.8, time_s=51)


async def test_a_line_that_was_under_way_at_opening_is_dropped(lab, monkeypatch):
    monkeypatch.setattr("bms_drivers.lines.MID_LINE_S", 5.0)  # a busy machine may take longer to deliver it

    async def serve(_, writer):
        writer.write(b"2.5,3.7\n12.5,3.7\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        port = f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        device = lab.device("lines", port, columns=["current_a", "voltage_v"])
        assert (await device.read()).current_a == 12.5


async def test_a_silent_stream_times_out_with_the_cause(lab):
    wire, device, first = await listening(lab, "pty", timeout_s=0.2)
    with pytest.raises(DeviceError, match=r"no sample within 0\.2 s.*115200 baud"):
        await first
    wire.send(b"1,2\n")
    with pytest.raises(DeviceError, match="no header"):
        await device.read()
    wire.send(SAMPLE + b"\n")
    assert (await next_reading(device)).voltage_v == 3.7


async def test_a_silent_connection_is_replaced(lab):
    wire, device, first = await listening(lab, "tcp", timeout_s=0.05)
    for read in (first, device.read()):
        with pytest.raises(DeviceError, match="no sample"):
            await read
    assert wire.connections == 2


async def test_two_channels_take_their_own_columns_from_one_port(lab):
    wire, _, first = await listening(lab, "pty", fields={"voltage_v": {"key": "a"}})
    other = lab.device('driver = "lines"\nfields.voltage_v.key = "b"', wire.port)
    wire.send(b"a,b\n3.6,3.7\n")
    assert ((await first).voltage_v, (await other.read()).voltage_v) == (3.6, 3.7)


async def test_a_backlog_is_bounded_and_its_loss_is_reported(lab):
    wire, device, first = await listening(lab, "tcp")
    wire.send(b"time_s\n0\n")
    await first
    wire.send(b"".join(b"%d\n" % n for n in range(1, MAX_WAITING_SAMPLES + 8)))
    await until(lambda: device._inbox._dropped == 7)
    with pytest.raises(DeviceError, match="7 samples were lost"):
        await device.read()
    assert (await device.read()).time_s == 8


async def first_sample(device, client):
    """Publish until the device has subscribed, then read up to a mark."""
    reading = asyncio.create_task(next_reading(device))
    async with asyncio.timeout(30):
        while not reading.done():
            await client.publish("rig/samples", SAMPLE, qos=1)
            await asyncio.wait([reading], timeout=0.05)
        await client.publish("rig/samples", b'{"time_s": -1}', qos=1)
        while (await device.read()).time_s != -1:
            pass
    return reading.result()


async def test_mqtt_gives_every_sample_but_no_retained_one_and_outlives_the_broker(lab, mosquitto):
    device = lab.device("mqtt", f"mqtt://127.0.0.1:{mosquitto.port}", topic="rig/samples", timeout_s=20)
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish("rig/samples", b'{"voltage_v": 1.0}', qos=1, retain=True)
        assert await first_sample(device, client) == Reading(1.5, 3.7)
        for payload in (
            b'{\n"time_s": 1\n}',
            b"\xff",
            b" " * 70_000,
            b'[{"time_s": 2}, {"time_s": 3}]',
            b"time_s\n4\n5",
        ):
            await client.publish("rig/samples", payload, qos=1)
        assert [(await device.read()).time_s for _ in range(5)] == [1, 2, 3, 4, 5]
    mosquitto.kill()
    with pytest.raises(DeviceError, match="Check the broker"):
        await device.read()
    mosquitto.start()
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        assert await first_sample(device, client) == Reading(1.5, 3.7)


async def test_mqtt_logs_in_and_its_password_reaches_no_message(lab, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    passwords = tmp_path / "passwords"
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", passwords, "lab", "s3cret"], check=True)
    (tmp_path / "secret.txt").write_text("s3cret\n")
    monkeypatch.setenv("WRONG", "s3cret-not")
    with Mosquitto(tmp_path / "broker", f"password_file {passwords}") as broker:
        keys = {"port": f"mqtt://127.0.0.1:{broker.port}", "topic": "rig/samples", "username": "lab", "timeout_s": 20}
        with pytest.raises(DeviceError, match="Not authorized") as refusal:
            await lab.device("mqtt", password_env="WRONG", **keys).read()
        async with aiomqtt.Client("127.0.0.1", broker.port, username="lab", password="s3cret") as client:
            assert await first_sample(lab.device("mqtt", password_file="secret.txt", **keys), client)
    with pytest.raises(InputError) as in_url:
        lab.device("mqtt", "mqtt://lab:s3cret@127.0.0.1", topic="a")
    with pytest.raises(InputError) as in_table:
        lab.device("mqtt", "mqtt://127.0.0.1", topic="a", password="s3cret")
    assert "s3cret" not in f"{caplog.text}{refusal.value}{in_url.value}{in_table.value}"


async def test_mqtts_does_not_fall_back_to_plain_text(lab, mosquitto):
    device = lab.device("mqtt", f"mqtts://127.0.0.1:{mosquitto.port}", topic="a", timeout_s=20)
    with pytest.raises(DeviceError, match="the login and TLS"):
        await device.read()


async def test_mqtt_backs_off_from_a_missing_broker(lab):
    device, loop = lab.device("mqtt", f"mqtt://127.0.0.1:{free_port()}", topic="a"), asyncio.get_running_loop()
    started_s = loop.time()
    for _ in range(5):
        with contextlib.suppress(DeviceError):
            await device.read()
    assert loop.time() - started_s > 0.3

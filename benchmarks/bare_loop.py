"""The peer of the daemon: pymodbus and aiomqtt alone, with no filter, limits or journal. It reads the same config."""

import asyncio
import json
import socket
import sys
import time
import tomllib
from pathlib import Path

import aiomqtt
from pymodbus.client import AsyncModbusTcpClient

FIRST_CELL = 20


async def poll(broker: aiomqtt.Client, topic: str, channel: dict) -> None:
    cells, loop = channel["cells"], asyncio.get_running_loop()
    async with AsyncModbusTcpClient("127.0.0.1", port=int(channel["device"]["port"].rpartition(":")[2])) as device:
        deadline_s = loop.time()
        while True:
            words = (await device.read_holding_registers(0, count=FIRST_CELL + cells if cells > 1 else 7)).registers
            sample = {
                "time_unix_s": time.time(),
                "time_s": (words[5] << 16 | words[6]) / 1000,
                "voltage_v": (words[0] << 16 | words[1]) / 1e4,
                "current_a": -device.convert_from_registers([words[3], words[2]], device.DATATYPE.INT32) / 1e4,
                "temperature_c": words[4] / 100,
                "cell_voltage_v": [word / 1e4 for word in words[FIRST_CELL:]],
            }
            await broker.publish(topic, json.dumps(sample), qos=1)
            deadline_s += channel["period_s"]
            await asyncio.sleep(deadline_s - loop.time())


async def main(config: dict) -> None:
    options = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client(
        "127.0.0.1", config["mqtt"]["port"], socket_options=options, max_inflight_messages=2000
    ) as broker:
        broker.pending_calls_threshold = 2000
        channels = config["channels"].items()
        await asyncio.gather(*(poll(broker, f"bms/{config['rig']}/{name}/state", table) for name, table in channels))


if __name__ == "__main__":
    asyncio.run(main(tomllib.loads(Path(sys.argv[1]).read_text())))

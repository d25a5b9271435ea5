"""A broker of our own on loopback, for a rig that has none. It runs as a child process, off the polling loop."""

import asyncio
import logging
import os
import socket
import sys
import tempfile
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from bms_daemon.core.errors import RunError

HOST = "127.0.0.1"
START_TIMEOUT_S = 30.0
RESTART_DELAY_S = 1.0

# Small segments keep its memory flat; the default payload limit is too small for a long string's record.
# A new subscriber gets no more retained messages for a filter than the outgoing count, and only 100 at QoS 1.
_CONFIG = """
id = 0
[router]
id = 0
max_connections = 200
max_outgoing_packet_count = 2048
max_segment_size = 1048576
max_segment_count = 4
[v4.1]
name = "v4-1"
listen = "{host}:{port}"
next_connection_delay_ms = 1
[v4.1.connections]
connection_timeout_ms = 60000
max_payload_size = 262144
max_inflight_count = 500
dynamic_filters = true
"""

# The child ends when its standard input closes, so it cannot outlive even a killed daemon.
_CHILD = """
import logging, os, sys, threading
from iotcore import IotCoreBroker
logging.disable()
threading.Thread(target=lambda: (os.read(0, 1), os._exit(0)), daemon=True).start()
IotCoreBroker(config_path=sys.argv[1]).run_forever()
"""

log = logging.getLogger(__name__)


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[None]:
    require_free(port)
    with ExitStack() as files:
        try:
            config = Path(files.enter_context(tempfile.TemporaryDirectory(prefix="bms-broker-")), "broker.toml")
            config.write_text(_CONFIG.format(host=HOST, port=port))
        except OSError as error:
            raise RunError(f"the embedded MQTT broker needs a temporary file: {error.strerror}. Set TMPDIR.") from None
        supervisor = asyncio.create_task(_keep_running(config), name="embedded broker")
        try:
            await _wait_until_listening(port)
            log.info("embedded MQTT broker on %s:%d", HOST, port)
            yield
        finally:
            supervisor.cancel()
            await asyncio.wait([supervisor])


def require_free(port: int) -> None:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise RunError(
            f"the embedded MQTT broker cannot listen on {HOST}:{port}: {os.strerror(error.errno or 0)}. "
            "If a broker already runs there, name it in an [mqtt] table; "
            "or choose another port, with `embedded = true` in that table or the demo's --mqtt-port."
        ) from None


async def _keep_running(config: Path) -> None:
    while True:
        # In a session of its own, Ctrl-C does not end it before the daemon has said `offline`.
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-c", _CHILD, config, stdin=asyncio.subprocess.PIPE, start_new_session=True
        )
        try:
            log.warning("the embedded broker ended with status %d; starting it again", await child.wait())
        finally:
            with suppress(ProcessLookupError):
                child.kill()
            await child.communicate(b"")
        await asyncio.sleep(RESTART_DELAY_S)


async def _wait_until_listening(port: int) -> None:
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + START_TIMEOUT_S
    while loop.time() < deadline_s:
        with socket.socket() as probe:
            if probe.connect_ex((HOST, port)) == 0:
                return
        await asyncio.sleep(0.02)
    raise RunError(f"the embedded MQTT broker did not start on {HOST}:{port}. Name another broker in an [mqtt] table.")

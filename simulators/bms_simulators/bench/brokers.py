"""Which broker a bench publishes to, so that simulated records cannot pass for a real rig's, or displace it."""

import asyncio
import contextlib
import ipaddress
import logging
import socket

import aiomqtt

from bms_daemon.mqtt.embedded import HOST
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.mqtt.topics import ONLINE, rig_topic
from bms_drivers import InputError

RETAINED_WAIT_S = 0.3

log = logging.getLogger(__name__)


def free_port(preferred: int = 0) -> int:
    """The preferred loopback port if it is free, and else any free one."""
    try:
        listener = socket.create_server((HOST, preferred))
    except OSError:
        listener = socket.create_server((HOST, 0))
    with listener:
        return int(listener.getsockname()[1])


def embedded_on(port: int) -> MqttSettings:
    return MqttSettings(embedded=True, port=port or free_port())


def choose_broker(configured: MqttSettings, named: MqttSettings | None) -> MqttSettings:
    """The broker `named` on the command line; else the config's if it is on loopback; else one of our own."""
    if named:
        is_configured = (named.host, named.port) == (configured.host, configured.port)
        return configured.model_copy(update={"embedded": False}) if is_configured and not named.embedded else named
    if configured.embedded:
        return configured.model_copy(update={"port": free_port(configured.port)})
    reason = "it is not on loopback. To publish there, name it with --broker"
    if _is_loopback(configured.host):
        try:
            configured.connector()
        except InputError as error:
            reason = str(error)
        else:
            return configured
    log.warning("the config's broker %s:%d is not used: %s", configured.host, configured.port, reason)
    return embedded_on(0)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


async def require_name_free(broker: MqttSettings, rig: str) -> None:
    """Two rigs of one name would mix their records, and each would obey the commands meant for the other."""
    if broker.embedded:
        return
    with contextlib.suppress(aiomqtt.MqttError, TimeoutError):
        async with broker.connector().client() as client:
            await client.subscribe(rig_topic(rig, "status"))
            async with asyncio.timeout(RETAINED_WAIT_S):
                status = await anext(client.messages)
            if status.payload == ONLINE.encode():
                raise InputError(
                    f"a rig called {rig} is already online at {broker.host}:{broker.port}. "
                    "Give the bench another name with --rig, or a broker of its own with --mqtt-port."
                )

"""Samples that another program publishes on an MQTT broker."""

import asyncio
from collections.abc import Mapping
from typing import Any

import aiomqtt
from pydantic import Field, field_validator

from bms_drivers.broker import BrokerAccess, Connector, handing_to
from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.links.backoff import Backoff
from bms_drivers.links.settings import host_and_port
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.streams.inbox import Inbox
from bms_drivers.streams.samples import MAX_SAMPLE_BYTES, StreamSettings
from bms_drivers.tasks import cancel_tasks

DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
PORT_FORMS = 'Write "mqtt://HOST:PORT", or "mqtts://HOST:PORT" for TLS. A login goes in username and password_file.'


class MqttOptions(StreamSettings, BrokerAccess):
    topic: str = Field(min_length=1, max_length=1024)

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if "+" in topic or "#" in topic or not topic.isprintable():
            raise ValueError("must be one topic: a wildcard could mix the samples of several cells")
        return topic


class MqttDevice:
    """CSV or JSON samples that another program publishes over MQTT."""

    streams = True
    output = None

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(MqttOptions, settings, profile)
        url = (settings.port or "").strip()
        scheme = url.partition("://")[0].lower()
        if scheme not in DEFAULT_PORTS:
            raise context.error("port", f"{'not a broker' if url else 'missing'}. {PORT_FORMS}")
        host, port = host_and_port(url, context, PORT_FORMS, DEFAULT_PORTS[scheme])
        access = options.model_copy(update={"tls": options.tls or scheme == "mqtts"})
        source = f"{context.config_path}: {'.'.join(context.key)}"
        self._connector = Connector(host, port, access, source, context.config_path.parent)
        self._topic = options.topic
        self._name = f"{scheme}://{self._connector.address}, topic {options.topic}"
        self._inbox = Inbox(self._name, options, context.period_s, context.needs_current)
        self._backoff = Backoff()
        self._listener: asyncio.Task[None] | None = None

    async def read(self) -> Reading:
        if self._listener and self._listener.done():
            listener, self._listener = self._listener, None
            listener.result()
        if self._listener is None and self._inbox.is_empty:
            await self._backoff.admit()
            self._listener = asyncio.create_task(self._listen(), name=f"listen to {self._name}")
        return await self._inbox.take("The topic is silent: check its name, its publisher, the broker and its ACL.")

    async def close(self) -> None:
        if self._listener:
            await cancel_tasks([self._listener])
            await asyncio.gather(self._listener, return_exceptions=True)
            self._listener = None
        self._inbox.clear()

    async def _listen(self) -> None:
        try:
            async with self._connector.client(queue_type=handing_to(self._receive)) as client:
                if await client.listen([self._topic], qos=1):
                    raise aiomqtt.MqttError("the broker refuses the subscription, so let this login read the topic")
                await client.watch()
        except aiomqtt.MqttError as error:
            self._backoff.cause = f"{self._name}: {error}. Check the broker, its port, the login and TLS."
            self._inbox.put(DeviceError(self._backoff.cause))

    def _receive(self, message: aiomqtt.Message) -> None:
        if message.retain:
            self._inbox.skip("a retained message, which may be of any age")
            return
        payload = bytes(message.payload[: MAX_SAMPLE_BYTES + 1])
        is_whole = payload.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"{", b"[")) or len(payload) > MAX_SAMPLE_BYTES
        for line in [payload] if is_whole else payload.splitlines():
            if self._inbox.offer(line):
                self._backoff.reset()


DRIVER = MqttDevice

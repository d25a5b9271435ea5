"""A small MQTT 3.1.1 broker on the test's own loop, so it works in virtual time. It shares no code with the daemon.

    async with slow_broker() as broker:     # give the rig {"mqtt": {"port": broker.port}}
        broker.hold()                       # or: broker.bytes_per_s = 8000
        broker.command("a", {"command": "stop"})
        broker.release()

It has retained messages and wills, but no keep-alive, logins or sessions, and it delivers at QoS 0.
"""

import contextlib
import json
from dataclasses import dataclass, field

from paho.mqtt.client import topic_matches_sub

from support.uplink import Uplink, serving

CONNECT, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, PINGREQ, DISCONNECT = 1, 3, 8, 10, 12, 14


@dataclass(eq=False)
class _Session:
    writer: object
    filters: set = field(default_factory=set)
    will: tuple | None = None

    def send(self, first_byte, body=b""):
        head, length = [first_byte], len(body)
        while length > 127:
            length, low = divmod(length, 128)
            head.append(low | 128)
        if not self.writer.is_closing():
            self.writer.write(bytes([*head, length]) + body)

    def deliver(self, topic, payload, retain=False):
        self.send(PUBLISH << 4 | retain, len(topic.encode()).to_bytes(2) + topic.encode() + payload)


class SlowBroker(Uplink):
    def __init__(self):
        super().__init__()
        self.port = None
        self.messages = []  # every (topic, payload) so far
        self.retained = {}
        self.refuses = lambda topic_filter: False
        self.most_filters_a_packet = self.most_filters_a_connection = 0
        self._sessions = []

    def publish(self, topic, payload, retain=False):
        """Returns whether anyone was subscribed."""
        self.messages.append((topic, payload))
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        hearing = [session for session in self._sessions if any(_matches(each, topic) for each in session.filters)]
        for session in hearing:
            session.deliver(topic, payload)
        return bool(hearing)

    def command(self, channel, fields, retain=False, rig="rig"):
        """Returns whether the daemon was subscribed. If it was not, the command is gone."""
        return self.publish(f"bms/{rig}/{channel}/command", json.dumps(fields).encode(), retain)

    def flood(self, channel, count, fields, rig="rig"):
        """Each command has an id of its own."""
        for _ in range(count):
            self.command(channel, {"id": f"flood-{len(self.messages)}", **fields}, rig=rig)

    def payloads(self, leaf):
        return [json.loads(payload) for topic, payload in self.messages if topic.endswith(f"/{leaf}") and payload]

    def hang_up(self):
        """On every client, whose wills are then published."""
        for session in self._sessions:
            session.writer.transport.abort()
            session.filters.clear()

    async def serve(self, reader, writer):
        session, unread = _Session(writer), bytearray()
        self._sessions.append(session)
        try:
            async for data in self.carry(reader):
                unread += data
                while not writer.is_closing() and (packet := _take_packet(unread)):
                    self._answer(session, *packet)
        finally:
            self._sessions.remove(session)
            if session.will:
                self.publish(*session.will)

    def _answer(self, session, first_byte, body):
        kind = first_byte >> 4
        if kind == CONNECT:
            if body[7] & 0x04:
                _, topic, payload, *_ = _texts(body[10:])
                session.will = topic.decode(), payload, bool(body[7] & 0x20)
            session.send(0x20, b"\0\0")
        elif kind == PUBLISH:
            topic_end = 2 + int.from_bytes(body[:2])
            packet_id = body[topic_end : topic_end + 2] if first_byte & 0x06 else b""
            self.publish(body[2:topic_end].decode(), body[topic_end + len(packet_id) :], bool(first_byte & 1))
            if packet_id:
                session.send(0x40, packet_id)
        elif kind == SUBSCRIBE:
            self._subscribe(session, body[:2], [each.decode() for each in _texts(body[2:], gap_bytes=1)])
        elif kind == UNSUBSCRIBE:
            session.filters -= {each.decode() for each in _texts(body[2:])}
            session.send(0xB0, body[:2])
        elif kind == PINGREQ:
            session.send(0xD0)
        elif kind == DISCONNECT:
            session.will = None

    def _subscribe(self, session, packet_id, filters):
        granted = [each for each in filters if not self.refuses(each)]
        session.filters.update(granted)
        self.most_filters_a_packet = max(self.most_filters_a_packet, len(filters))
        self.most_filters_a_connection = max(self.most_filters_a_connection, len(session.filters))
        session.send(0x90, packet_id + bytes(0 if each in granted else 0x80 for each in filters))
        for topic, payload in self.retained.items():
            if any(_matches(each, topic) for each in granted):
                session.deliver(topic, payload, retain=True)


@contextlib.asynccontextmanager
async def slow_broker():
    broker = SlowBroker()
    async with serving(broker.serve) as broker.port:
        yield broker


def _matches(topic_filter, topic):
    if "#" in topic_filter or ("+" in topic_filter and topic_filter[-1] in ("+", topic[-1])):
        return topic_matches_sub(topic_filter, topic)  # which is slow
    return topic_filter == topic


def _take_packet(unread):
    length = 0
    for place, byte in enumerate(unread[1:5]):
        length |= (byte & 127) << 7 * place
        if byte < 128:
            end = place + 2 + length
            if len(unread) < end:
                break
            packet = unread[0], bytes(unread[place + 2 : end])
            del unread[:end]
            return packet
    return None


def _texts(data, gap_bytes=0):
    while data:
        end = 2 + int.from_bytes(data[:2])
        yield data[2:end]
        data = data[end + gap_bytes :]

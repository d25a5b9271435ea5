"""The packets of MQTT 3.1.1 that a client with a clean session needs, up to QoS 1."""

from collections.abc import Iterable
from typing import NamedTuple

CONNECT, CONNACK, PUBLISH, PUBACK, SUBSCRIBE, SUBACK = 0x10, 0x20, 0x30, 0x40, 0x82, 0x90
UNSUBSCRIBE, UNSUBACK, PINGREQ, PINGRESP, DISCONNECT = 0xA2, 0xB0, 0xC0, 0xD0, 0xE0
KIND_BITS, QOS_BITS, QOS_1, RETAIN = 0xF0, 0x06, 0x02, 0x01  # of the first byte
CLEAN_SESSION, RETAINED_WILL_AT_QOS_1, HAS_PASSWORD, HAS_USERNAME = 0x02, 0x2C, 0x40, 0x80
PROTOCOL = b"\x00\x04MQTT\x04"
MAX_LENGTH_BYTES = 4
MAX_PACKET_ID = 0xFFFF


class Message(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool


class Will(NamedTuple):
    topic: str
    text: str


def connect(identifier: str, will: Will, username: str | None, password: str | None, keepalive_s: int) -> bytes:
    flags, texts = CLEAN_SESSION | RETAINED_WILL_AT_QOS_1, [identifier, *will]
    if username is not None:
        flags, texts = flags | HAS_USERNAME, [*texts, username]
        if password is not None:
            flags, texts = flags | HAS_PASSWORD, [*texts, password]
    return packet(CONNECT, PROTOCOL + bytes([flags]) + keepalive_s.to_bytes(2) + b"".join(map(_text, texts)))


def publish(packet_id: int, topic: str, payload: bytes, retain: bool) -> bytes:
    return packet(PUBLISH | QOS_1 | retain, _text(topic) + packet_id.to_bytes(2) + payload)


def subscribe(packet_id: int, topics: Iterable[str], qos: int) -> bytes:
    return packet(SUBSCRIBE, packet_id.to_bytes(2) + b"".join(_text(topic) + bytes([qos]) for topic in topics))


def unsubscribe(packet_id: int, topics: Iterable[str]) -> bytes:
    return packet(UNSUBSCRIBE, packet_id.to_bytes(2) + b"".join(map(_text, topics)))


def packet(first_byte: int, body: bytes = b"") -> bytes:
    head, length = [first_byte], len(body)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + body


def take_packet(buffer: bytearray) -> tuple[int, bytes] | None:
    """Remove the first packet, if it is whole. Returns its first byte and its body, or raises `ValueError`."""
    length = 0
    for place, byte in enumerate(buffer[1 : 1 + MAX_LENGTH_BYTES]):
        length |= (byte & 0x7F) << 7 * place
        if byte <= 0x7F:
            start = place + 2
            if len(buffer) < start + length:
                return None
            taken = buffer[0], bytes(buffer[start : start + length])
            del buffer[: start + length]
            return taken
    if len(buffer) > MAX_LENGTH_BYTES:
        raise ValueError("a packet's length has no end")
    return None


def parse_publish(first_byte: int, body: bytes) -> tuple[Message, bytes]:
    """The message, and the packet id to acknowledge, which is empty at QoS 0. Raises `ValueError`."""
    qos = (first_byte & QOS_BITS) >> 1
    topic_end = 2 + int.from_bytes(body[:2])
    payload_start = topic_end + 2 * qos
    if qos > 1 or payload_start > len(body):
        raise ValueError("a message is malformed")
    message = Message(body[2:topic_end].decode(), body[payload_start:], qos, bool(first_byte & RETAIN))
    return message, body[topic_end:payload_start]


def _text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded

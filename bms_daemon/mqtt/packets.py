"""The packets of MQTT 3.1.1 that a client needs to publish at QoS 1."""

from typing import NamedTuple

CONNECT, CONNACK, PUBLISH_AT_QOS_1, PUBACK, PINGREQ, PINGRESP, DISCONNECT = 0x10, 0x20, 0x32, 0x40, 0xC0, 0xD0, 0xE0
CLEAN_SESSION, RETAINED_WILL_AT_QOS_1, HAS_PASSWORD, HAS_USERNAME = 0x02, 0x2C, 0x40, 0x80
PROTOCOL = b"\x00\x04MQTT\x04"
ANSWER_BYTES = {CONNACK: 4, PUBACK: 4, PINGRESP: 2}  # all that a broker says to a publisher
MAX_PACKET_ID = 0xFFFF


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
    return packet(PUBLISH_AT_QOS_1 | retain, _text(topic) + packet_id.to_bytes(2) + payload)


def packet(first_byte: int, body: bytes = b"") -> bytes:
    head, length = [first_byte], len(body)
    while length > 0x7F:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + body


def _text(text: str) -> bytes:
    encoded = text.encode()
    return len(encoded).to_bytes(2) + encoded

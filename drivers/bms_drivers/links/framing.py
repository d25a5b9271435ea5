"""What a request-and-reply protocol tells the bus about its frames."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

REFUSAL = "refusal"  # the shape of an error reply, which fits any request
DAMAGED = "damaged"  # the shape of something like a reply, with a wrong checksum


class Request(NamedTuple):
    frame: bytes
    shape: Hashable  # all that tells its reply from the replies to other requests
    mirrored: bool = False  # the reply is a copy of the request, just as an adapter's echo is
    timeout_s: float | None = None  # where it takes longer than the device's others


class Reply(NamedTuple):
    address: int
    shape: Hashable
    payload: bytes = b""
    by_gateway: bool = False  # sent in the name of a device that is silent


Owed = Mapping[int, Sequence[Hashable]]  # by address, the shapes of the replies that may still come


class Framing(NamedTuple):
    name: str
    take: Callable[[bytearray, Owed], Reply | None]  # removes the first whole reply, and all before it
    may_echo: bool = True

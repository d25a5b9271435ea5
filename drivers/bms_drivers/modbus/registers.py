"""Numbers to and from the bytes of registers."""

import struct
from collections.abc import Callable, Mapping

from bms_drivers.modbus.profile import Flag, Register, Scaled

TYPE_CODES = {"u16": "H", "i16": "h", "u32": "I", "i32": "i", "f32": "f"}
MAX_EXPONENT = 10

Values = Mapping[str, float]  # a profile's named registers, and what its models add


def unpacker(register: Register, count: int = 1) -> Callable[[bytes, int], tuple[float, ...]]:
    """A function of a buffer and an offset that gives `count` raw values."""
    if byte := getattr(register, "byte", None):
        return struct.Struct("Bx" if byte == "high" else "xB").unpack_from
    code = f"{count}{TYPE_CODES[register.type]}"
    if register.words == 1 or register.word_order == "high_first":
        return struct.Struct(">" + code).unpack_from
    # With the bytes of each word swapped, low word first is plain little-endian.
    words_in, words_out = struct.Struct(f">{2 * count}H").unpack_from, struct.Struct(f"<{2 * count}H").pack
    values = struct.Struct("<" + code).unpack
    return lambda buffer, offset: values(words_out(*words_in(buffer, offset)))


def pack(register: Register, raw: float) -> bytes:
    data = struct.pack(">" + TYPE_CODES[register.type], raw)
    return data[2:] + data[:2] if register.word_order == "low_first" else data


def bit_of(flag: Flag, raw: float) -> float:
    return raw if flag.bit is None else int(raw) >> flag.bit & 1


def scale_of(register: Scaled, values: Values) -> float | None:
    """None where the device gives no usable scale, as with SunSpec's "not implemented"."""
    times = 1.0 if register.times is None else values[register.times]
    exponent = 0.0 if register.exponent is None else values[register.exponent]
    if not (1e-30 < times < 1e30 and abs(exponent) <= MAX_EXPONENT):
        return None
    return float(register.scale * times * 10.0**exponent)

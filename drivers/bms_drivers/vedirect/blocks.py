"""From VE.Direct bytes to blocks of fields, and from a block to a reading."""

import re
from collections.abc import Mapping

from bms_drivers.device import Reading

FIELD_START = b"\r\n"
LAST_LABEL = b"\r\nchecksum\t"
HEX_START, HEX_END = b":\n"
MAX_BLOCK_BYTES = 2048

_FIELD = re.compile(rb"([!-~]+)\t([ -~]*)")
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,10}")

Block = Mapping[str, str]


class BlockReader:
    def __init__(self) -> None:
        self._block = bytearray()
        self._in_hex = False
        self._awaits_check = False

    def feed(self, data: bytes) -> list[Block | None]:
        """The blocks that these bytes complete, with None for each damaged one."""
        blocks, block = [], self._block
        for byte in data:
            if self._awaits_check:  # it can be any byte, even the start of a HEX message
                blocks.append(_fields(bytes(block), byte))
                block.clear()
                self._awaits_check = False
            elif self._in_hex or byte == HEX_START:  # these may come anywhere, and are outside the sum
                self._in_hex = byte != HEX_END
            else:
                block.append(byte)
                self._awaits_check = byte == LAST_LABEL[-1] and block[-len(LAST_LABEL) :].lower() == LAST_LABEL
                if len(block) > 2 * MAX_BLOCK_BYTES:
                    del block[:-MAX_BLOCK_BYTES]
        return blocks


def _fields(block: bytes, check: int) -> Block | None:
    block = block[block.index(FIELD_START) :]
    if (sum(block) + check) % 256:
        return None
    lines = block.split(FIELD_START)[1:-1]
    fields = {found[1].decode().upper(): found[2].decode() for line in lines if (found := _FIELD.fullmatch(line))}
    # One in 256 damaged blocks passes the sum. Few of those also keep their form, with no label twice.
    return fields if len(fields) == len(lines) else None


def reading_of(block: Block) -> Reading | None:
    """None for a block of history."""
    if "V" not in block and "I" not in block:
        return None
    millivolts, milliamperes, celsius, permille = (_number(block.get(label, "")) for label in ("V", "I", "T", "SOC"))
    return Reading(
        current_a=None if milliamperes is None else -milliamperes / 1000,
        voltage_v=None if millivolts is None else millivolts / 1000,
        temperature_c=None if celsius is None else float(celsius),
        reported_soc=None if permille is None else permille / 1000,
    )


def _number(text: str) -> int | None:
    """The device writes --- for what it does not know."""
    return int(text) if _WHOLE_NUMBER.fullmatch(text.strip()) else None

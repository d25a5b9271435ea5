"""Samples as short text: rounded to what a chart can show, laid out so that they compress, then zlib and base64."""

import base64
import math
import zlib
from collections.abc import Sequence

import numpy as np

from bms_daemon.history.intake import MAX_MAGNITUDE
from bms_daemon.history.samples import COLUMNS, GAP, TIME, Samples

MAX_SAMPLES = 20_000
TIME_STEP_S = 1e-4
FRACTION_BITS = 23  # of a single-precision float
# How many of them each column keeps. 16 give a cell's voltage to 0.03 mV.
KEPT_BITS = {
    "gap_s": 7, "current_a": 13, "voltage_v": 16, "temperature_c": 10, "innovation_v": 7, "innovation_sigma_v": 5,
    "soc": 13, "soc_sigma": 6, "reported_soc": 13, "r0_ohm": 10, "capacity_ah": 13,
}  # fmt: skip
PACKED_COLUMNS = tuple(KEPT_BITS)

_INDICES = [COLUMNS.index(name) for name in KEPT_BITS]
_LAST_BIT = np.array([[1 << (FRACTION_BITS - bits)] for bits in KEPT_BITS.values()], "<u4")


def pack(samples: Samples) -> str:
    steps = np.diff(np.rint(samples[:, TIME] / TIME_STEP_S).astype("<i8"), prepend=0)
    bits = np.ascontiguousarray(samples[:, _INDICES].T, "<f4").view("<u4")
    rounded = (bits + _LAST_BIT // 2) & ~(_LAST_BIT - 1)
    planes = [
        steps.view(np.uint8).reshape(-1, 8).T,
        rounded.view(np.uint8).reshape(len(_INDICES), -1, 4).transpose(0, 2, 1),
    ]
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(b"".join(each.tobytes() for each in planes)) + packer.flush()).decode()


def unpack(text: str, columns: Sequence[str]) -> Samples:
    """Raises ValueError for anything that `pack` did not make. Columns that a later release adds are passed over."""
    sample_bytes, unpacker = 8 + 4 * len(columns), zlib.decompressobj()
    try:
        raw = unpacker.decompress(base64.b64decode(text, validate=True), MAX_SAMPLES * sample_bytes)
    except Exception as error:  # fastnda swaps in another zlib, which has errors of its own
        raise ValueError(error) from None
    if not unpacker.eof:
        raise ValueError("the samples are cut short, or too many")
    planes = np.frombuffer(raw, np.uint8).reshape(sample_bytes, -1)
    samples = np.full((planes.shape[1], len(COLUMNS)), math.nan)
    samples[:, TIME] = planes[:8].T.copy().view("<i8").cumsum() * TIME_STEP_S
    with np.errstate(invalid="ignore"):
        for place, name in enumerate(columns):
            if name in KEPT_BITS:
                samples[:, COLUMNS.index(name)] = planes[8 + 4 * place :][:4].T.copy().view("<f4")[:, 0]
    samples[:, GAP] = np.nan_to_num(samples[:, GAP]).clip(0, MAX_MAGNITUDE)
    samples[np.abs(samples) > MAX_MAGNITUDE] = math.nan
    if np.isnan(samples[:, TIME]).any() or (np.diff(samples[:, TIME]) < 0).any():
        raise ValueError("the samples are not in order of time")
    return samples

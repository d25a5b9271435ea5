"""A profile, compiled to turn the replies of one poll into a reading."""

import struct
from collections.abc import Collection, Iterator, Sequence
from itertools import chain

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.modbus.plan import Location, Plan
from bms_drivers.modbus.profile import RAW_RANGES, Cells, Measurement, ModbusProfile
from bms_drivers.modbus.registers import Values, bit_of, scale_of, unpacker
from bms_drivers.profile import NOT_A_NUMBER, divisor_of

SAME_TEMPERATURE_C = 0.5  # the two may be read a moment apart


def with_model(profile: ModbusProfile, values: Values, device_name: str) -> Values:
    if not profile.models:
        return values
    for model in profile.models:
        if all(low <= values[name] <= high for name, (low, high) in model.when.items()):
            return {**values, **model.values}
    found = ", ".join(f"{name} = {values[name]:g}" for name in profile.models[0].when)
    raise DeviceError(
        f"{device_name}: unknown model ({found}), so its scale is not known. "
        "Check the profile, or add this model to a copy of it."
    )


class _Field:
    def __init__(self, field: Measurement, count: int, plan: Plan, sign: float) -> None:
        self._offset, self.blocks = plan.locate(field, count)
        self.names = field.names()
        self._field = field
        self._sign = sign
        self._missing = [None] * count
        self._unpack = unpacker(field, count)
        self._invalid = frozenset(_as_decoded(field, marker) for marker in field.invalid)
        self._valid = field.valid or ((-NOT_A_NUMBER, NOT_A_NUMBER) if field.type == "f32" else None)
        self._divisor = divisor_of(field.scale) * sign
        self._shift = field.offset * sign + 0.0

    def raw(self, data: bytes) -> float:
        return self._unpack(data, self._offset)[0]

    def decode(self, data: bytes, values: Values, refused: Collection[int]) -> Sequence[float | None]:
        if refused and not self.blocks.isdisjoint(refused):
            return self._missing
        divisor, shift, invalid = self._divisor, self._shift, self._invalid
        if self.names:
            field = self._field
            scale = scale_of(field, values)
            if scale is None or (field.only_if is not None and not values[field.only_if]):
                return self._missing
            sign = -self._sign if field.negate_if is not None and values[field.negate_if] else self._sign
            divisor, shift = divisor_of(scale) * sign, field.offset * sign + 0.0
        decoded = [None if raw in invalid else raw / divisor + shift for raw in self._unpack(data, self._offset)]
        if self._valid:
            low, high = self._valid
            return [value if value is not None and low <= value <= high else None for value in decoded]
        return decoded


def _as_decoded(field: Measurement, marker: float) -> float:
    """Manuals give markers as bit patterns, so 0x8000 and -32768 are the same."""
    if field.type == "f32":
        return float(struct.unpack("f", struct.pack("f", marker))[0])
    low, high = RAW_RANGES[field.type]
    return (marker - low) % (high - low + 1) + low


class Decoder:
    """`cell_slots` is how many cell registers to read, and `cells` how many the config expects."""

    def __init__(self, profile: ModbusProfile, cell_slots: int, cells: int | None, current_sign: float) -> None:
        self._profile = profile
        self._min_cells = cells or 0
        counts = {key: getattr(field, "count", 1) for key, field in profile.fields.given().items()}
        counts["cell_voltage_v"] = cell_slots
        wanted = {
            key: [(alternative, counts[key] if alternative is field else 1) for alternative in field.alternatives()]
            for key, field in profile.fields.given().items()
            if counts[key]
        }
        temperature = profile.fields.temperature_c
        more_probes = [(probes, probes.count) for probes in temperature.also] if temperature else []
        helpers = {name: helper for name, helper in profile.registers.items() if not helper.once}
        plan = Plan(
            profile,
            [
                *(item for items in wanted.values() for item in items),
                *more_probes,
                *((h, 1) for h in helpers.values() if not h.alone),
            ],
            [helper for helper in helpers.values() if helper.alone],
        )
        locations = {name: plan.locate(helper, alone=helper.alone) for name, helper in helpers.items()}
        self._helpers = [(name, helper, unpacker(helper), locations[name].offset) for name, helper in helpers.items()]
        self._fields = {
            key: [_Field(field, count, plan, current_sign if key == "current_a" else 1.0) for field, count in items]
            for key, items in wanted.items()
        }
        self._more_probes = {_Field(field, count, plan, 1.0): field for field, count in more_probes}
        self.blocks = plan.blocks
        self._find_dependencies(locations)

    def _find_dependencies(self, locations: dict[str, Location]) -> None:
        selectors = [name for model in self._profile.models for name in model.when]
        needed, apart = set(selectors), set()
        for field in chain(*self._fields.values(), self._more_probes):
            names = {n for name in field.names for n in ([name] if name in self._profile.registers else selectors)}
            needed |= names
            apart |= {name for name in names if name in locations and locations[name].blocks != field.blocks}
        # A scale or sign from another request than its value is read before it and after it.
        self.watched_names = sorted(apart)
        self.watched_blocks = sorted({index for name in apart for index in locations[name].blocks})
        self.order = self.watched_blocks + [i for i in range(len(self.blocks)) if i not in self.watched_blocks]
        main = [self._fields[key] for key in ("current_a", "voltage_v") if key in self._fields]
        self.vital_blocks = {index for fields in main or self._fields.values() for index in fields[0].blocks}
        self.vital_blocks |= {index for name in needed if name in locations for index in locations[name].blocks}

    def values(self, data: bytes, constants: Values) -> Values:
        if not self._helpers:
            return constants
        polled = {name: bit_of(helper, unpack(data, offset)[0]) for name, helper, unpack, offset in self._helpers}
        return {**constants, **polled}

    def is_flicker_at_rest(self, data: bytes, changed: Collection[str]) -> bool:
        """Whether all that changed is the direction of a current too small to have one."""
        current = self._profile.fields.current_a
        if current is None or list(changed) != [current.negate_if]:
            return False
        return abs(self._fields["current_a"][0].raw(data)) <= current.near_zero

    def reading(self, data: bytes, values: Values, refused: Collection[int] = ()) -> Reading:
        found: dict[str, float] = {}
        cell_voltage_v: tuple[float | None, ...] = ()
        for key, alternatives in self._fields.items():
            for field in alternatives:
                decoded = field.decode(data, values, refused)
                if key == "cell_voltage_v":
                    cell_voltage_v = self._cells_in_use(decoded, values)
                    break
                if key == "temperature_c" and self._more_probes:
                    decoded = [*decoded, *self._more_temperatures_c(data, values, refused)]
                value = decoded[0] if len(decoded) == 1 else max((v for v in decoded if v is not None), default=None)
                if value is not None:
                    found[key] = value
                    if key == "temperature_c" and (coldest_c := min(v for v in decoded if v is not None)) < value:
                        found["coldest_c"] = coldest_c
                    break
        return Reading(**found, cell_voltage_v=cell_voltage_v)

    def _more_temperatures_c(self, data: bytes, values: Values, refused: Collection[int]) -> Iterator[float | None]:
        for field, probes in self._more_probes.items():
            twin = probes.unless_same_as
            if twin is None or abs((field.raw(data) - values[twin]) * probes.scale) > SAME_TEMPERATURE_C:
                yield from field.decode(data, values, refused)

    def _cells_in_use(self, slots: Sequence[float | None], values: Values) -> tuple[float | None, ...]:
        cells = self._profile.fields.cell_voltage_v
        assert isinstance(cells, Cells)
        if cells.present is not None and 0 < values[cells.present] < 2**32:
            return tuple(value for slot, value in enumerate(slots) if int(values[cells.present]) >> slot & 1)
        used = len(slots)
        while cells.spare_slots and used > self._min_cells and not slots[used - 1]:
            used -= 1
        return tuple(slots[:used])

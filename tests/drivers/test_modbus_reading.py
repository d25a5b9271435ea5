import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from bms_drivers import ControlRange, DeviceError, Reading
from support import free_port
from support.scripted import Registers, words
from support.wires import WINDOW

CYCLER = """driver = "modbus"

[fields]
voltage_v = { address = 0, type = "u32", scale = 1e-4 }
current_a = { address = 2, type = "i32", word_order = "low_first", scale = -1e-4 }
temperature_c = { address = 4, type = "i16", scale = 0.01, invalid = [0x7FFF] }
time_s = { address = 5, type = "u32", scale = 1e-3 }

[control]
output = { address = 16, type = "u16", on = 1, off = 0 }
current_a = { address = 17, type = "i32", scale = -1e-4 }
"""
FRAMINGS = pytest.mark.parametrize("mbap", [False, True], ids=["rtu", "tcp"])


async def connect(lab, profile, values, mbap=True, step=1, **keys):
    registers = Registers(values, units=(0, 1), mbap=mbap, step=step)
    if "=" in profile and "driver" not in profile:
        profile = 'driver = "modbus"\n' + profile
    _, device = await lab.connect(profile, registers, "tcp" if mbap else "pty", timeout_s=5, **keys)
    return registers, device


async def test_a_users_profile_reads_and_controls_a_third_party_server(lab):
    accesses, port = [], free_port()

    async def watch(function, start, address, count, registers, written):
        accesses.append((function, address, list(written) if written else count))

    values = [0, 37000, 0xC568, 0xFFFF, 0xFE0C, 1, 0x86A0] + [0] * 12
    data = [SimData(0, values=values, datatype=DataType.REGISTERS)]
    server = ModbusTcpServer(SimDevice(1, data, action=watch), address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    try:
        device = lab.device(CYCLER, f"tcp://127.0.0.1:{port}", timeout_s=5)
        assert await device.read() == Reading(current_a=1.5, voltage_v=3.7, temperature_c=-5.0, time_s=100.0)
        assert accesses == [(3, 0, 7)]
        assert await device.output.arm(WINDOW) == ControlRange(214748.3648, 214748.3647)
        await device.output.set_current(1.5)
        await device.output.switch_off()
    finally:
        await server.shutdown()
    writes = [access for access in accesses if isinstance(access[2], list)]
    assert writes == [(16, 17, [0xFFFF, 0xC568]), (6, 16, [1]), (6, 16, [0])]
    assert accesses[-1] == (3, 16, 1)


@FRAMINGS
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('address = 1, type = "u16"', 0xFF93),
        ('address = 1, type = "i16"', -109),
        ('address = 2, type = "u32", scale = 1e-3', 53.28),
        ('address = 2, type = "u32", scale = 1e-3, word_order = "low_first"', 3491758.08),
        ('address = 1, type = "i32"', -109 * 65536),
        ('address = 4, type = "f32"', 80.0),
        ('address = 3, type = "f32", word_order = "low_first", table = "input"', pytest.approx(80.4065, abs=1e-4)),
        ("address = 0, scale = 0.1, offset = -3000", pytest.approx(6.3)),
        ('address = 1, type = "i16", invalid = [0xFF93]', None),
        ("address = 1, invalid = [-109]", None),
        ("address = 1, valid = [0, 100]", None),
        ('address = 6, type = "f32"', None),
    ],
)
async def test_each_type_order_and_marker_picks_its_own_registers(lab, mbap, keys, expected):
    values = enumerate([30063, 0xFF93, 0x0000, 0xD020, 0x42A0, 0x0000, 0x7FC0, 0x0001])
    _, device = await connect(lab, f"[fields]\ncurrent_a = {{ {keys} }}", values, mbap)
    assert (await device.read()).current_a == expected


@FRAMINGS
async def test_a_marker_belongs_to_its_register_and_its_sample(lab, mbap):
    registers, device = await connect(lab, CYCLER, enumerate([0, 0x7FFF, 0xFFFF, 0xFFFF, 0x7FFF, 0, 0]), mbap)
    assert await device.read() == Reading(current_a=1e-4, voltage_v=3.2767, temperature_c=None, time_s=0)
    registers.values[4] = 2500
    assert (await device.read()).temperature_c == 25


@FRAMINGS
async def test_a_refused_block_costs_only_its_own_values(lab, mbap, caplog):
    profile = "[fields]\nvoltage_v = { address = 0 }\ntemperature_c = { address = 5 }\ncurrent_a = { address = 9 }"
    registers, device = await connect(lab, profile, {0: 4, 9: 2}, mbap)
    assert [await device.read(), await device.read()] == [Reading(current_a=2, voltage_v=4)] * 2
    assert caplog.text.count("reading holding 5: Modbus exception 2") == 1
    registers.values = {0: 4, 5: 20}
    with pytest.raises(DeviceError, match="reading holding 9: Modbus exception 2: no such register"):
        await device.read()
    registers.values[9] = 2
    assert await device.read() == Reading(current_a=2, voltage_v=4, temperature_c=20)


async def test_a_tcp_reply_of_the_wrong_length_is_refused(lab):
    wire, device = await lab.connect(CYCLER, Registers(dict.fromkeys(range(7), 1), mbap=True), "tcp", timeout_s=5)
    wire.tamper = lambda reply: reply[:5] + bytes([5, 1, 3, 2, 0, 1])
    with pytest.raises(DeviceError, match="does not fit the request"):
        await device.read()


@FRAMINGS
@pytest.mark.parametrize(("address", "reads_a_poll"), [(1, 1), (17, 3)])
async def test_a_scale_factor_that_changes_at_any_moment_gives_the_same_value(lab, mbap, address, reads_a_poll):
    profile = (
        f'[registers]\nfactor = {{ address = {address}, type = "i16" }}\n'
        '[fields]\nvoltage_v = { address = 0, exponent = "factor" }'
    )
    states = [{0: 500, address: 0xFFFF}, {0: 5000, address: 0xFFFE}]
    registers, device = await connect(lab, profile, states[0], mbap)
    for moment in range(reads_a_poll):
        states.reverse()
        registers.reads.clear()
        registers.before_read = lambda _, n=moment: len(registers.reads) == n and registers.values.update(states[0])
        assert (await device.read()).voltage_v == 50
    registers.before_read = lambda _: None
    registers.values[address] = 0x8000
    registers.reads.clear()
    assert (await device.read()).voltage_v is None
    assert len(registers.reads) == reads_a_poll


@pytest.mark.parametrize(("cells", "requests"), [(0, [(0, 7)]), (16, [(0, 36)]), (200, [(0, 125), (125, 95)])])
async def test_the_simulators_map_gives_a_string_in_the_fewest_requests(lab, cells, requests):
    values = dict.fromkeys(range(19), 0) | {19: cells} | {20 + n: 30000 + n for n in range(cells)}
    registers, device = await connect(lab, "sim-modbus", values)
    await device.read()
    registers.reads.clear()
    assert (await device.read()).cell_voltage_v == tuple((30000 + n) / 1e4 for n in range(cells))
    assert registers.reads == requests


@pytest.mark.parametrize(
    ("model", "current_range", "voltage_v", "current_a"),
    [(60062, 0, 4, -0.1), (60065, 0, 0.4, -0.01), (60121, 0, 4, -1), (60125, 0, 0.4, -0.01), (60125, 1, 0.4, -0.1)],
)
async def test_riden_scales_by_its_model(lab, model, current_range, voltage_v, current_a):
    values = dict.fromkeys(range(42), 0) | {0: 60181, 10: 400, 11: 100, 18: 1, 34: 1, 35: 7}
    registers, device = await connect(lab, "riden-rd60xx", values, mbap=False)
    assert await device.read() == Reading(current_a=-1, voltage_v=4, temperature_c=-7)
    registers.values.update({0: model, 20: current_range, 35: 191})
    assert await device.read() == Reading(current_a, voltage_v, temperature_c=None)
    registers.values[0] = 60300
    with pytest.raises(DeviceError, match=r"unknown model \(model = 60300\)"):
        await device.read()
    assert not registers.writes


async def test_riden_with_its_output_off_gives_the_battery_terminal_or_no_voltage(lab):
    registers, device = await connect(lab, "riden-rd60xx", dict.fromkeys(range(42), 0) | {0: 60062, 33: 371})
    assert (await device.read()).voltage_v is None
    registers.values[32] = 1
    assert (await device.read()).voltage_v == 3.71


async def test_ea_takes_its_direction_from_a_status_that_held_through_the_poll(lab):
    registers, device = await connect(lab, "ea-psb", {505: 0, 506: 0x80, 507: 0xCCCC, 508: 0x6666, 509: 0}, False)
    registers.put(121, words("f", 80) + words("f", 120))
    assert await device.read() == Reading(current_a=-60, voltage_v=80)
    registers.before_read = lambda address: address == 507 and registers.values.update({506: 0x1080})
    assert (await device.read()).current_a == 60
    registers.before_read = lambda address: address == 507 and registers.put(506, [registers.values[506] ^ 0x1000])
    with pytest.raises(DeviceError, match="sinking kept changing"):
        await device.read()
    registers.values[508] = 3  # at rest, noise alone flips the direction
    assert await device.read() == Reading(current_a=0, voltage_v=80)
    assert registers.reads.count((121, 2)) == 1


async def test_ratings_are_read_again_after_a_fault(lab):
    registers = Registers({505: 0, 506: 0, 507: 0x6666, 508: 0, 509: 0}, units=[0], mbap=True)
    wire, device = await lab.connect("ea-psb", registers, "tcp", timeout_s=5)
    registers.put(121, words("f", 80) + words("f", 120))
    assert (await device.read()).voltage_v == 40
    wire.tamper_once(lambda _: wire.hang_up())
    with pytest.raises(DeviceError):
        await device.read()
    registers.put(121, words("f", 500))
    assert (await device.read()).voltage_v == 250


async def test_jk_counts_bytes_and_keeps_a_dead_cell_that_is_present(lab):
    registers, device = await connect(lab, "jk-bms", {}, mbap=False, step=2)
    registers.put(0x1200, [3301, 3302, 0] + [0] * 29 + [0, 0b111])
    registers.put(0x1290, [*words("I", 6603), 7, 7, *words("i", 2500), 215, 0x10000 - 2000, 0, 0, 0, 50])
    assert await device.read() == Reading(-2.5, 6.603, 21.5, cell_voltage_v=(3.301, 3.302, 0.0))
    assert registers.reads == [(0x1200, 34), (0x1290, 12), (0x12F8, 3), (0x128A, 1)]


@pytest.mark.parametrize(("cells", "given"), [(None, 14), (15, 15), (8, 14)])
async def test_pace_drops_spare_slots_but_never_hides_a_cell(lab, cells, given):
    values = {0: 0xFFFF, 1: 4620} | dict(enumerate([3300] * 14 + [0, 0] + [201, 254, 0xFFF6, 0x8000], 15))
    _, device = await connect(lab, "pace-bms", values, mbap=False, cells=cells)
    assert await device.read() == Reading(0.01, 46.2, 25.4, cell_voltage_v=((3.3,) * 14 + (0,))[:given])


@pytest.mark.parametrize(("positive_current", "current_a"), [("discharge", 1.5), ("charge", -1.5)])
async def test_pzem_takes_its_direction_from_the_config(lab, positive_current, current_a):
    values = enumerate([1200, 150, 0, 0, 0, 0, 0, 0])
    _, device = await connect(lab, "pzem-017", values, mbap=False, positive_current=positive_current, parity="even")
    assert await device.read() == Reading(current_a, 12)
    assert device.output is None

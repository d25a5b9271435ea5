"""Reading a rig's instruments once, while no daemon runs."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.draft import Draft
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.safety.plausibility import Plausibility, cell_voltages_v
from bms_drivers import Device, NoNewSampleError, Reading
from bms_drivers.chamber import Chamber
from bms_drivers.device import channel_list
from bms_drivers.diagnosis import doubts


@dataclass(frozen=True)
class Probe:
    channel: str
    reading: Reading | None
    problems: list[str]
    warning: str | None = None
    unenforced: Sequence[str] = ()
    listed: Sequence[str] = ()  # the channels of its cycler


async def probe_channels(draft: Draft) -> list[Probe]:
    """Read each channel once. Nothing is written to any instrument."""
    opener, plans, devices = draft.opener, list(draft.plans.values()), draft.devices.values()
    # A channel's reading does not fail with these, so each is asked by itself.
    sides = {
        f"{plan.name}.{key}": opener.open_table(plan.name, key)
        for plan in plans
        for key in ("temperature_device", "control_device")
        if getattr(plan.config, key)
    }
    try:
        probes = await asyncio.gather(*map(_probe, plans, devices))
        ports = {plan.config.device.port: plan.name for plan in reversed(plans)}
        cyclers = await asyncio.gather(
            *(_list(port, opener.open_table(name, "device")) for port, name in ports.items())
        )
        probes += await asyncio.gather(*(_probe_chamber(*each) for each in draft.chambers.items()))
        return [*probes, *await asyncio.gather(*map(_read, sides, sides.values())), *filter(None, cyclers)]
    finally:
        await asyncio.gather(*(device.close() for device in [*devices, *sides.values()]))


async def _read(name: str, device: Device) -> Probe:
    try:
        return Probe(name, await device.read(), [])
    except NoNewSampleError as error:
        return Probe(name, None, [], listed=[str(error)])
    except DEVICE_FAILURES as error:
        return Probe(name, None, [str(error)])


async def _probe_chamber(name: str, chamber: Chamber) -> Probe:
    try:
        state = await chamber.read_state()
    except DEVICE_FAILURES as error:
        return Probe(f"chambers.{name}", None, [str(error)])
    finally:
        await chamber.close()
    return Probe(f"chambers.{name}", None, [], listed=[f"{state.temperature_c:g} degC, set to {state.set_point_c:g}"])


async def _list(port: str | None, device: Device) -> Probe | None:
    try:
        lines = await channel_list(device)
    except DEVICE_FAILURES:
        return None  # its channels say why
    finally:
        await device.close()
    return Probe(str(port), None, [], listed=lines) if lines else None


async def _probe(plan: ChannelPlan, device: Device) -> Probe:
    probe = await _read(plan.name, device)
    if (reading := probe.reading) is None:
        return probe
    cells, limits = plan.config.cells or len(reading.cell_voltage_v) or 1, plan.limits
    problems = doubts(
        reading, cells=cells, min_cell_v=limits.min_cell_v, max_cell_v=limits.max_cell_v, capacity_ah=plan.capacity_ah
    )
    if not problems and (fault := Plausibility(plan.cell, limits, plan.capacity_ah).fault(reading, cells)):
        problems = [f"the daemon would drop this reading: {fault}."]
    unenforced = limits.unenforced(reading.temperature_c is not None, 1 if reading.cell_voltage_v else cells)
    return Probe(plan.name, reading, problems, limits.breach(reading, cell_voltages_v(reading, cells)), unenforced)

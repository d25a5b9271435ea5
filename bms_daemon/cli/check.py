"""`bms-daemon check`."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_drivers import Reading
from bms_drivers.device import has_thermometer, runs_own_schedule

if TYPE_CHECKING:
    from bms_daemon.rig.channel.plan import ChannelPlan
    from bms_daemon.rig.config import RigConfig
    from bms_daemon.rig.probing import Probe


def check(
    config: ConfigPath,
    probe: Annotated[bool, typer.Option("--probe", help="Also read each device once; nothing is written.")] = False,
    alert: Annotated[bool, typer.Option("--alert", help="Also send a trial alert to each address.")] = False,
) -> None:
    """Validate a config with the cell files, profiles and procedures that it names."""
    import asyncio
    import time

    from bms_daemon.rig.config import load_config
    from bms_daemon.rig.config.devices import DeviceOpener
    from bms_daemon.rig.draft import make_draft
    from bms_daemon.rig.links.alerts import send_trial
    from bms_daemon.rig.probing import probe_channels
    from bms_drivers.registry import open_device

    rig = load_config(config)
    draft = make_draft(rig, DeviceOpener(rig, open_device, time.monotonic))
    plans, devices, recipients = draft.plans.values(), draft.devices, draft.recipients
    broker = rig.mqtt.connector().address
    unenforced = {plan.name: plan.limits.unenforced(has_thermometer(devices[plan.name])) for plan in plans}
    print(
        f"{config} is valid: rig {rig.rig}, {'embedded ' * rig.mqtt.embedded}broker {broker}, state in {rig.state_dir}"
    )
    for plan in plans:
        drives = plan.config.control and not runs_own_schedule(devices[plan.name].output)
        print(_describe(plan, drives, unenforced[plan.name]), flush=True)
    print(_describe_room(rig), flush=True)
    if recipients:
        print(f"alerts: to {len(recipients)} address(es)", flush=True)
    try:
        if probe:
            _show_probes(asyncio.run(probe_channels(draft)), unenforced)
    finally:
        if alert:
            asyncio.run(send_trial(rig.rig, recipients))
            print("A trial alert was sent to each address.")


def _show_probes(probes: Sequence["Probe"], unenforced: Mapping[str, list[str]]) -> None:
    for result in probes:
        if result.listed:
            print(f"{result.channel}:", *result.listed, sep="\n  ")
        else:
            print(f"{result.channel}: {_describe_reading(result.reading) if result.reading else 'no reading'}")
        for problem in result.problems:
            print(f"  problem: {problem}")
        for note in result.unenforced:
            if note not in unenforced.get(result.channel, ()):
                print(f"  {note}")
        if result.warning and not result.problems:
            print(f"  would trip: {result.warning}")
    if any(result.problems for result in probes):
        raise typer.Exit(1)


def _describe(plan: "ChannelPlan", drives: bool, unenforced: list[str]) -> str:
    channel = plan.config
    limits = {key: value for key, value in asdict(plan.limits).items() if key.startswith(("min_", "max_"))}
    if not drives:
        if channel.control and (keys := [key for key in plan.limits.commanded_only if math.isfinite(limits[key])]):
            unenforced = [
                *unenforced,
                f"not enforced: the cell file's {', '.join(sorted(keys))}. Set them in `limits`.",
            ]
        limits = {
            key: value for key, value in limits.items() if key not in (*plan.limits.commanded_only, "max_stray_a")
        }
    lines = [
        f"{plan.name}: {plan.cell.name}, {channel.filter} filter, {channel.device.profile} "
        f"every {channel.period_s:g} s, {'with control' if channel.control else 'read-only'}",
        "  limits: " + ", ".join(f"{key} = {value:g}" for key, value in limits.items() if math.isfinite(value)),
        *(f"  {note}" for note in unenforced),
    ]
    if plan.launch:
        lines.append(f"  starts by itself: {plan.launch.name}, {plan.launch.root.steps} steps")
    return "\n".join(lines)


def _describe_room(rig: "RigConfig") -> str:
    from bms_daemon.journal.room import days_to_fill, disk_bytes, room_for
    from bms_daemon.journal.schema import FILE_NAME

    path = rig.state_dir / FILE_NAME
    size_bytes = 0
    with suppress(OSError):
        size_bytes = path.stat().st_size
    room = room_for(rig.journal.max_size_mb, disk_bytes(path, size_bytes))
    days = days_to_fill(room.size_bytes, ((each.cells or 1, each.period_s) for each in rig.channels.values()))
    return f"journal: about {f'{days:,.0f}' if days >= 10 else f'{days:.2g}'} days of records fit before {room.name}"


def _describe_reading(reading: Reading) -> str:
    def show(value: float | None) -> str:
        return "none" if value is None else f"{value:.6g}"

    fields = {name: getattr(reading, name) for name in asdict(Reading())}  # a logged row has more
    cells = fields.pop("cell_voltage_v")
    parts = [
        f"{name} = {show(value)}"
        for name, value in fields.items()
        if value is not None or name not in ("time_s", "coldest_c", "reported_soc")
    ]
    return ", ".join(parts + [f"cell_voltage_v = [{', '.join(map(show, cells))}]"] * bool(cells))

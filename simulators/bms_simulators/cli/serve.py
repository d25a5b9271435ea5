"""`bms-sim serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.logs import ReadOptions
from bms_drivers import InputError
from bms_simulators.cli.options import (
    Broker,
    Duration,
    MaxLateness,
    MqttPort,
    ScenarioFile,
    Seed,
    Speed,
    announce_verdicts,
    check_name,
    named_broker,
    read_scenario,
)


@with_log_options
def serve(
    profile: Annotated[
        str, typer.Option(metavar="NAME", help="The instrument: a name from `bms-daemon list`, or a profile's file.")
    ] = "sim-modbus",
    cell: Annotated[str | None, typer.Option("--cell", metavar="CELL", help="A preset or a cell file.")] = None,
    log: Annotated[Path | None, typer.Option("--log", metavar="LOG", help="Serve this, a row for each poll.")] = None,
    tcp: Annotated[
        int | None, typer.Option(metavar="PORT", min=0, max=65535, help="Listen here; 0 takes a free port.")
    ] = None,
    pty: Annotated[Path | None, typer.Option(metavar="LINK", help="Make a pty, and this link to it.")] = None,
    serial: Annotated[str | None, typer.Option(metavar="PATH", help="Answer on this real serial port.")] = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Where --tcp listens.")] = "127.0.0.1",
    cells: Annotated[int | None, typer.Option(metavar="N", help="Cells in series.")] = None,
    initial_soc: Annotated[float | None, typer.Option(metavar="X", help="The true SOC at the start, 0 to 1.")] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A key of a device table, such as address=2 or channel=1..16."),
    ] = None,
    scenario: ScenarioFile = None,
    speed: Speed = 1.0,
    duration: Duration = None,
    seed: Seed = None,
    broker: Broker = None,
    mqtt_port: MqttPort = None,
    rig: Annotated[
        str, typer.Option(metavar="NAME", callback=check_name, help="Names the topics of truth and faults.")
    ] = "sim",
    channel: Annotated[
        str, typer.Option(metavar="NAME", callback=check_name, help="Names them too, and the scenario's channel.")
    ] = "cell1",
    max_lateness: MaxLateness = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Offer a virtual cell or a recorded log as an instrument, and print its address once it listens."""
    import asyncio
    from functools import partial

    from bms_daemon.core.signals import until_signalled
    from bms_daemon.mqtt.request import parse_pairs
    from bms_drivers.toml_file import validate
    from bms_simulators.bench.served import Offer, ServedLog, ServedPlant, split_channels
    from bms_simulators.emulators import directions, serve_bus
    from bms_simulators.emulators.catalogue import is_cell_emulator
    from bms_simulators.plant.load import one_way_setup
    from bms_simulators.plant.settings import PlantSettings, Setup
    from bms_simulators.scenarios.lateness import LatenessWatch

    played, mqtt = read_scenario(scenario, seed, duration, max_lateness), named_broker(broker, mqtt_port)
    if [tcp, pty, serial].count(None) != 2:
        raise InputError("give one of --tcp PORT, --pty LINK and --serial PATH.")
    if not host:
        raise InputError("--host is empty. Give 127.0.0.1, or 0.0.0.0 to listen on every network.")
    table = parse_pairs(settings or ())
    given: dict[str, Any] = {"cell": cell, "cells": cells, "initial_soc": initial_soc}
    given = {key: value for key, value in given.items() if value is not None}
    tables = split_channels(channel, table)
    offer = Offer(
        profile, tables, partial(serve_bus, tcp_port=tcp, pty_link=pty, serial_port=serial, host=host, seed=played.seed)
    )

    watch = LatenessWatch(played.max_lateness_s)

    def announce(address: str) -> None:
        print(address, flush=True)

    if log is not None:
        if given or mqtt:
            raise InputError("a log is served as recorded: leave out --cell, --cells, --initial-soc and the broker.")
        served_log = ServedLog(read_log_aloud(log, read_options), played, list(tables), speed)
        asyncio.run(until_signalled(served_log.run(offer, announce, watch)))
        print(watch)
        announce_verdicts(watch.verdicts())
        return
    flags = Setup(plant=validate(PlantSettings, given, "the command line"))
    default = one_way_setup(directions(profile, table))
    if is_cell_emulator(profile):  # it is wired to no battery, but a plant keeps the scenario's link faults
        default = Setup(plant=PlantSettings(cell="lg-hg2"))
    setups = {name: flags.over(played.setup_for(name, default)) for name in tables}
    if any(setup.plant.cell is None for setup in setups.values()):
        raise InputError("give --cell, such as --cell lg-hg2, or --log.")
    served = ServedPlant(setups, played, speed)
    asyncio.run(until_signalled(served.run(offer, announce, watch, mqtt, rig)))
    print(watch)
    announce_verdicts([*served.verdicts, *watch.verdicts()])

"""`bms-sim run`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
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
    log_in_scenario_time,
    named_broker,
    read_scenario,
)


def run(
    config: ConfigPath,
    scenario: ScenarioFile = None,
    speed: Speed = 1.0,
    duration: Duration = None,
    seed: Seed = None,
    broker: Broker = None,
    mqtt_port: MqttPort = None,
    rig: Annotated[
        str | None, typer.Option(metavar="NAME", callback=check_name, help="In place of the config's rig name.")
    ] = None,
    state_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the run's journal in this new or empty folder.")
    ] = None,
    max_lateness: MaxLateness = None,
) -> None:
    """Run a config unchanged, with each device swapped for its emulator.

    Its ports and its state_dir are left alone, and so is its broker unless that is on loopback.
    """
    import asyncio

    from bms_daemon.journal.schema import FILE_NAME
    from bms_daemon.rig.config import load_config
    from bms_simulators.bench.brokers import choose_broker
    from bms_simulators.bench.session import Session

    if max_lateness and speed != 1:
        raise InputError("--max-lateness is for real time. At any other speed the clock waits for the plant.")
    rig_config, played = load_config(config), read_scenario(scenario, seed, duration, max_lateness)
    mqtt = choose_broker(rig_config.mqtt, named_broker(broker, mqtt_port))
    rig_config = rig_config.model_copy(update={"mqtt": mqtt, "rig": rig or rig_config.rig})
    session = Session(rig_config, played, speed, state_dir and state_dir.absolute())

    def announce() -> None:
        print(f"Publishing bms/{session.config.rig}/# at {mqtt.host}:{mqtt.port}", flush=True)

    log_in_scenario_time(session.bench.player.now_s)
    asyncio.run(session.run(announce))
    for line in session.summary:
        print(line)
    if state_dir:
        print(f"To read its journal, give bms-daemon --journal {state_dir / FILE_NAME}")
    announce_verdicts(session.verdicts)

"""`bms-sim run`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.rig_arguments import ConfigPath
from bms_daemon.core.errors import RunError
from bms_drivers import InputError
from bms_simulators.cli.options import (
    Broker,
    Duration,
    MaxLateness,
    MqttPort,
    ScenarioFile,
    Seed,
    SpeedOrUsual,
    announce_broker,
    announce_verdicts,
    check_name,
    log_in_scenario_time,
    named_broker,
    read_scenario,
)


def run(
    config: ConfigPath,
    scenario: ScenarioFile = None,
    speed: SpeedOrUsual = None,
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
    procedure: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="In place of the config's own: a shipped or configured name, or a .toml file."
        ),
    ] = None,
    until_done: Annotated[
        bool,
        typer.Option("--until-done", help="Rehearse the whole test, and say its time, its disk and whether it trips."),
    ] = False,
) -> None:
    """Run a config unchanged, with each device swapped for its emulator.

    Its ports and its state_dir are left alone, and so is its broker unless that is on loopback.
    """
    import asyncio

    from bms_daemon.journal.schema import FILE_NAME
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_daemon.rig.config import load_config
    from bms_simulators.bench.brokers import choose_broker
    from bms_simulators.bench.session import Session
    from bms_simulators.cli.rehearse import rehearse
    from bms_simulators.rehearsal.preparing import with_procedure
    from bms_simulators.rehearsal.summary import failures

    speed = speed or (math.inf if until_done else 1.0)
    if max_lateness and speed != 1:
        raise InputError("--max-lateness is for real time. At any other speed the clock waits for the plant.")
    rig_config, played = load_config(config), read_scenario(scenario, seed, duration, max_lateness)
    if procedure is not None:
        rig_config = with_procedure(rig_config, procedure)
    named = named_broker(broker, mqtt_port)
    use_broker = named is not None or not until_done
    # A broker that is not used needs none of its secrets.
    mqtt = choose_broker(rig_config.mqtt, named) if use_broker else MqttSettings(embedded=True)
    rig_config = rig_config.model_copy(update={"mqtt": mqtt, "rig": rig or rig_config.rig})
    session: Session
    if until_done:
        session = rehearsal = rehearse(rig_config, played, state_dir, speed, use_broker)
        problems = failures(rehearsal)
    else:
        session, problems = Session(rig_config, played, speed, state_dir and state_dir.absolute()), []
        log_in_scenario_time(session.bench.player.now_s)
        asyncio.run(session.run(lambda: announce_broker(rig_config)))
        print(*session.summary, sep="\n")
    if state_dir:
        print(f"To read its journal, give bms-daemon --journal {state_dir / FILE_NAME}")
    announce_verdicts(session.verdicts)
    if problems:
        raise RunError(f"{'; '.join(problems)}.")

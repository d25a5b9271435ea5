"""Options that several `bms-sim` commands share, and what they print."""

import logging
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.broker_address import split_broker_address
from bms_daemon.core.errors import RunError
from bms_daemon.mqtt.topics import NAME_PATTERN
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_daemon.rig.config import RigConfig
    from bms_simulators.scenarios.expectations import Verdict
    from bms_simulators.scenarios.scenario import Scenario

log = logging.getLogger(__name__)


def _check_duration(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds <= 1e9:
        raise typer.BadParameter("give a number of seconds above 0, up to 1e9.")
    return seconds


def _check_speed(speed: float | None) -> float | None:
    if speed is not None and not 0.01 <= speed <= 1e6:
        raise typer.BadParameter("give a factor from 0.01 to 1e6.")
    return speed


def check_name(name: str | None) -> str | None:
    if name is not None and not re.fullmatch(NAME_PATTERN, name):
        raise typer.BadParameter("use up to 64 letters, digits and _ . -")
    return name


Duration = Annotated[
    float | None, typer.Option(metavar="S", callback=_check_duration, help="Stop after this many simulated seconds.")
]
MaxLateness = Annotated[
    float | None,
    typer.Option(
        metavar="S", callback=_check_duration, help="Fail if the plant is ever later than this, in real time."
    ),
]
Speed = Annotated[float, typer.Option(metavar="X", callback=_check_speed, help="Simulated seconds to a real one.")]
SpeedOrUsual = Annotated[
    float | None,
    typer.Option(
        metavar="X", callback=_check_speed, help="Simulated seconds to a real one: 1, or no limit with --until-done."
    ),
]
ScenarioFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A TOML file of plant, load, faults and expectations.")
]
Seed = Annotated[int | None, typer.Option(metavar="N", min=0, help="In place of the scenario's seed.")]
Broker = Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Use this MQTT broker.")]
MqttPort = Annotated[
    int | None,
    typer.Option(metavar="P", min=0, max=65535, help="Start an MQTT broker on this loopback port; 0 takes a free one."),
]


def read_scenario(
    path: Path | None, seed: int | None, duration_s: float | None, max_lateness_s: float | None
) -> "Scenario":
    from bms_simulators.scenarios.scenario import Scenario, load_scenario

    scenario = load_scenario(path) if path else Scenario()
    if scenario.description:
        log.info("scenario: %s", scenario.description)
    given = {"seed": seed, "duration_s": duration_s, "max_lateness_s": max_lateness_s}
    return scenario.model_copy(update={key: value for key, value in given.items() if value is not None})


def named_broker(address: str | None, embedded_port: int | None) -> "MqttSettings | None":
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_drivers.toml_file import validate
    from bms_simulators.bench.brokers import embedded_on

    if address is None:
        return None if embedded_port is None else embedded_on(embedded_port)
    if embedded_port is not None:
        raise InputError("give --broker or --mqtt-port, not both.")
    host, port = split_broker_address(address)
    return validate(MqttSettings, {"host": host, "port": port}, "--broker")


def log_in_scenario_time(now_s: Callable[[], float]) -> None:
    """In a fast run the wall clock says little."""

    def stamp(record: logging.LogRecord) -> bool:
        record.scenario_s = now_s()
        return True

    for handler in logging.getLogger().handlers:
        handler.addFilter(stamp)
        handler.setFormatter(logging.Formatter("%(scenario_s)9.1f s %(levelname)s %(message)s"))


def announce_broker(config: "RigConfig") -> None:
    print(f"Publishing bms/{config.rig}/# at {config.mqtt.host}:{config.mqtt.port}", flush=True)


def announce_verdicts(verdicts: Sequence["Verdict"]) -> None:
    for verdict in verdicts:
        print(verdict)
    if failed := sum(not verdict.passed for verdict in verdicts):
        raise RunError(f"{failed} of {len(verdicts)} expectations were not met.")

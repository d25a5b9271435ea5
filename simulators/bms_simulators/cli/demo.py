"""`bms-sim demo`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.broker_address import PLAIN_PORT
from bms_simulators.cli.options import Duration, MqttPort

HTTP_PORT = 8080
CONFIG = {
    "rig": "demo",
    "channels": {
        "cell1": {
            "cell": "lg-hg2",
            "period_s": 0.1,
            "initial_soc": 0.5,
            "device": {"profile": "sim-modbus", "port": "tcp://127.0.0.1:502"},  # swapped for a free port
        }
    },
}
SCENARIO = {
    "plant": {"initial_soc": 0.8, "resistance_factor": 1.05, "self_heating": True},
    "sensors": {"voltage_noise_v": 0.002, "current_noise_a": 0.01},
    "load": {"pattern": "dynamic", "scale": 2.0, "at_s": 1.0},
}


def demo(
    duration: Duration = None,
    mqtt_port: MqttPort = None,
    http_port: Annotated[
        int | None, typer.Option(metavar="P", min=0, max=65535, help="The dashboard's port; 0 takes a free one.")
    ] = None,
) -> None:
    """Watch the daemon find a simulated cell's SOC from a wrong start, over real Modbus and MQTT.

    The broker takes port 1883 and the dashboard 8080, or others if those are in use.
    """
    import asyncio
    import logging
    import sys

    print("Starting. The first run compiles the filter, which takes some seconds.", file=sys.stderr)

    from bms_daemon.dashboard import serve_dashboard
    from bms_daemon.rig.config import parse_config
    from bms_simulators.bench.brokers import embedded_on, free_port
    from bms_simulators.bench.session import Session
    from bms_simulators.cli.live_table import LiveTable
    from bms_simulators.scenarios.scenario import parse_scenario

    mqtt = embedded_on(free_port(PLAIN_PORT) if mqtt_port is None else mqtt_port)
    config = parse_config(CONFIG, Path("demo")).model_copy(update={"mqtt": mqtt})
    session = Session(config, parse_scenario(SCENARIO | {"duration_s": duration}, "the demo", Path()))
    for package in ("bms_daemon", "bms_simulators"):
        logging.getLogger(package).setLevel(logging.ERROR)  # the table shows the events

    async def show() -> None:
        async with serve_dashboard(mqtt, port=free_port(HTTP_PORT) if http_port is None else http_port) as url:
            with LiveTable(session, url) as table:
                await session.run(table.start)

    asyncio.run(show())

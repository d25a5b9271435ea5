"""`bms-daemon dashboard`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bms_daemon.cli.broker_address import PLAIN_PORT, TLS_PORT, split_broker_address
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_daemon.rig.config import RigConfig

LOGIN_KEYS = ("username", "password_file", "password_env")
LOGIN_ADVICE = " For a login use --username with --password-file, and for TLS --tls."


def dashboard(
    broker: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help=f"The MQTT broker: the config's, or else 127.0.0.1. Its port is {PLAIN_PORT}, or {TLS_PORT} with TLS.",
        ),
    ] = None,
    config: Annotated[
        list[Path] | None,
        typer.Option(
            "--config",
            metavar="CONFIG",
            help="Also read this rig's journal: every sample, and past tests. Repeatable.",
        ),
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="P", help="The page's port; 0 takes a free one.")
    ] = 8080,
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Where to listen. The page has no login: whoever reaches it reads it."),
    ] = "127.0.0.1",
    allow_host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A name of this machine that browsers may use, besides localhost. Repeatable."
        ),
    ] = None,
    username: Annotated[str | None, typer.Option(metavar="NAME", help="The login at the broker.")] = None,
    password_file: Annotated[Path | None, typer.Option(metavar="FILE", help="A file that holds its password.")] = None,
    password_env: Annotated[
        str | None, typer.Option(metavar="VARIABLE", help="The environment variable that holds its password.")
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Use TLS. The three files below imply it.")] = False,
    ca_file: Annotated[Path | None, typer.Option(metavar="FILE", help="The CA of the broker's certificate.")] = None,
    cert_file: Annotated[Path | None, typer.Option(metavar="FILE", help="A client certificate.")] = None,
    key_file: Annotated[Path | None, typer.Option(metavar="FILE", help="That certificate's key.")] = None,
) -> None:
    """Serve a live, read-only web page of every rig on a broker."""
    import asyncio

    from bms_daemon.core.signals import until_signalled
    from bms_daemon.dashboard import serve_dashboard
    from bms_daemon.dashboard.journals import RigJournal
    from bms_daemon.journal.schema import FILE_NAME

    if not host:
        raise InputError("--host is empty. Give 127.0.0.1, or 0.0.0.0 to listen on every network.")
    configs = _load_configs(config or [])
    options = {
        "username": username,
        "password_file": password_file,
        "password_env": password_env,
        "tls": tls or None,
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
    }
    mqtt = broker_settings(broker, {key: value for key, value in options.items() if value is not None}, configs)
    rigs = {
        each.rig: RigJournal(each.state_dir / FILE_NAME, list(each.channels), partial(command_for, each.path))
        for each in configs
    }

    async def serve() -> None:
        async with serve_dashboard(mqtt, host=host, port=port, allowed_hosts=allow_host or (), rigs=rigs) as url:
            print(url, flush=True)
            await asyncio.Event().wait()

    asyncio.run(until_signalled(serve()))


def _load_configs(paths: list[Path]) -> list["RigConfig"]:
    if not paths:
        return []
    from bms_daemon.rig.config import load_config

    by_rig: dict[str, RigConfig] = {}
    for config in (load_config(path.absolute()) for path in paths):
        other = by_rig.setdefault(config.rig, config)
        if other.state_dir.resolve() != config.state_dir.resolve():
            raise InputError(f"--config: {other.path} and {config.path} both name the rig {config.rig}. Give one.")
    return list(by_rig.values())


def broker_settings(broker: str | None, given: dict[str, Any], configs: list["RigConfig"]) -> "MqttSettings":
    """What is not given comes from the configs, but a config's login goes to no other broker than its own."""
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_drivers.broker import BrokerAccess
    from bms_drivers.toml_file import validate

    addresses = {(each.mqtt.host.lower(), each.mqtt.port) for each in configs}
    if broker is None and len({("127.0.0.1" if host == "localhost" else host, port) for host, port in addresses}) > 1:
        raise InputError("--config: the rigs have different brokers. Choose one with --broker.")
    if broker is None and configs:
        address = configs[0].mqtt.host, configs[0].mqtt.port
    else:
        default_port = TLS_PORT if given.keys() & {"tls", "ca_file", "cert_file"} else PLAIN_PORT
        address = split_broker_address("127.0.0.1" if broker is None else broker, default_port, LOGIN_ADVICE)
        configs = [each for each in configs if (each.mqtt.host.lower(), each.mqtt.port) == address]
    replaced = LOGIN_KEYS if "username" in given else LOGIN_KEYS[1:] if given.keys() & LOGIN_KEYS else ()
    tables = [each.mqtt.model_dump(include=set(BrokerAccess.model_fields) - set(replaced)) for each in configs] or [{}]
    if len({table.get("username") for table in tables}) > 1:
        raise InputError("--config: the rigs have different logins. Give one that may read them all with --username.")
    return validate(MqttSettings, tables[0] | given | {"host": address[0], "port": address[1]}, "the broker's options")


def command_for(config: Path, kind: str, channel: str, test: str, out: Path) -> list[str]:
    """With `=`, a test's name is never taken for an option."""
    command, flag = ("results", "--report") if kind == "report" else ("export", "--out")
    return [command, str(config), f"--channel={channel}", f"--test={test}", f"{flag}={out}"]

"""`bms-daemon dashboard`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.broker_address import PLAIN_PORT, TLS_PORT, split_broker_address
from bms_drivers import InputError

LOGIN_ADVICE = " For a login use --username with --password-file, and for TLS --tls."


def dashboard(
    broker: Annotated[
        str,
        typer.Option(metavar="HOST:PORT", help=f"The MQTT broker. Its port is {PLAIN_PORT}, or {TLS_PORT} with TLS."),
    ] = "127.0.0.1",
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
    from bms_daemon.mqtt.settings import MqttSettings
    from bms_drivers.toml_file import validate

    if not host:
        raise InputError("--host is empty. Give 127.0.0.1, or 0.0.0.0 to listen on every network.")
    default_port = TLS_PORT if tls or ca_file or cert_file else PLAIN_PORT
    broker_host, broker_port = split_broker_address(broker, default_port, LOGIN_ADVICE)
    table = {
        "host": broker_host,
        "port": broker_port,
        "username": username,
        "password_file": password_file,
        "password_env": password_env,
        "tls": tls,
        "ca_file": ca_file,
        "cert_file": cert_file,
        "key_file": key_file,
    }
    mqtt = validate(MqttSettings, table, "the broker's options")

    async def serve() -> None:
        async with serve_dashboard(mqtt, host=host, port=port, allowed_hosts=allow_host or ()) as url:
            print(url, flush=True)
            await asyncio.Event().wait()

    asyncio.run(until_signalled(serve()))

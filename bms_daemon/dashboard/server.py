"""The web server. The page polls it, so it keeps nothing for a viewer and a slow one holds nothing up."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from aiohttp import web
from pydantic_core import to_json

from bms_daemon.core.errors import RunError
from bms_daemon.dashboard import access, view
from bms_daemon.dashboard.board import Board
from bms_daemon.dashboard.history import SPANS_S, Span
from bms_daemon.dashboard.subscriber import follow_broker
from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers.tasks import cancel_tasks

PAGE_FOLDER = Path(__file__).parent / "page"
SHUTDOWN_TIMEOUT_S = 1.0
# Stated, because the system's own table may call a script plain text, which a browser then refuses to run.
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

SPANS: dict[str, Span | None] = {"": None, "test": "test", "all": "all"} | {str(each): each for each in SPANS_S}

_BOARD = web.AppKey("board", Board)
_FILES = web.AppKey("files", dict[str, Path])


@contextlib.asynccontextmanager
async def serve_dashboard(
    mqtt: MqttSettings, *, host: str = "127.0.0.1", port: int, allowed_hosts: Sequence[str] = ()
) -> AsyncIterator[str]:
    """Serve the page, and yield its URL. Port 0 takes any free one. The broker need not be up yet.

    `allowed_hosts` are the names, besides IP addresses and `localhost`, by which browsers may ask for it.
    """
    connector = mqtt.connector()
    board = Board(connector.address)
    app = _make_app(board, [host, *allowed_hosts])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_TIMEOUT_S)
    await runner.setup()
    subscriber = asyncio.create_task(follow_broker(connector, board), name="dashboard subscriber")
    try:
        yield await _listen(runner, host, port)
    finally:
        await cancel_tasks([subscriber])
        if not subscriber.cancelled():
            subscriber.result()
        await runner.cleanup()


async def _listen(runner: web.AppRunner, host: str, port: int) -> str:
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "no such host"
        raise RunError(
            f"the dashboard cannot listen on {host}:{port}: {cause}. Choose a free port on an address of this machine."
        ) from None
    reachable = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://{f'[{reachable}]' if ':' in reachable else reachable}:{runner.addresses[0][1]}/"


def _make_app(board: Board, host_names: Sequence[str]) -> web.Application:
    app = web.Application(middlewares=[access.guard(host_names)])
    app.on_response_prepare.append(access.add_headers)
    app[_BOARD] = board
    app[_FILES] = {path.name: path for path in PAGE_FOLDER.iterdir() if path.suffix in CONTENT_TYPES} | {
        "": PAGE_FOLDER / "index.html",
    }
    app.add_routes([web.get("/view", _get_view), web.get("/{name:[^/]*}", _get_file)])
    return app


async def _get_file(request: web.Request) -> web.FileResponse:
    path = request.app[_FILES].get(request.match_info["name"])
    if path is None:
        raise web.HTTPNotFound
    return web.FileResponse(path, headers={"Content-Type": f"{CONTENT_TYPES[path.suffix]}; charset=utf-8"})


async def _get_view(request: web.Request) -> web.Response:
    board = request.app[_BOARD]
    span = request.query.get("span_s", "")
    if span not in SPANS:
        raise web.HTTPBadRequest(text=f"span_s must be one of {', '.join(filter(None, SPANS))}.\n")
    rig, _, name = request.query.get("channel", "").partition("/")
    detail = view.detail(board, (rig, name), SPANS[span]) if (rig, name) in board.listed else None
    body = view.overview(board) | {"detail": detail}
    return web.Response(body=to_json(body), content_type="application/json")

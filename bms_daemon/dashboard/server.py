"""The web server. The page polls it, so it keeps nothing for a viewer and a slow one holds nothing up."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path

from aiohttp import web
from pydantic import BaseModel
from pydantic_core import to_json

from bms_daemon.core.errors import RunError
from bms_daemon.dashboard import access, journal_routes, view
from bms_daemon.dashboard.board import Board
from bms_daemon.dashboard.history import SPANS_S, Span
from bms_daemon.dashboard.journals import Journals, RigJournal
from bms_daemon.dashboard.messages import Number
from bms_daemon.dashboard.subscriber import follow_broker
from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers.tasks import cancel_tasks

PAGE_FOLDER = Path(__file__).parent / "page"
SHUTDOWN_TIMEOUT_S = 1.0
# Stated, because the system's own table may call a script plain text, which a browser then refuses to run.
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}

SPANS: dict[str, Span | None] = {"": None, "test": "test", "all": "all", **{str(each): each for each in SPANS_S}}

_BOARD = web.AppKey("board", Board)
_FILES = web.AppKey("files", dict[str, Path])


class _Zoom(BaseModel):
    from_unix_s: Number | None = None
    to_unix_s: Number | None = None


@contextlib.asynccontextmanager
async def serve_dashboard(
    mqtt: MqttSettings,
    *,
    host: str = "127.0.0.1",
    port: int,
    allowed_hosts: Sequence[str] = (),
    rigs: Mapping[str, RigJournal] | None = None,
) -> AsyncIterator[str]:
    """Serve the page, and yield its URL. Port 0 takes any free one. The broker need not be up yet.

    `allowed_hosts` are the names, besides IP addresses and `localhost`, by which browsers may ask for it. The
    journals of `rigs` are read too.
    """
    connector = mqtt.connector()
    board = Board(connector.address)
    journals = Journals(rigs or {})
    for name, rig in journals.rigs.items():
        board.expect(name, rig.channels)
    app = _make_app(board, journals, [host, *allowed_hosts])
    # A client that goes away takes its work with it.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=SHUTDOWN_TIMEOUT_S, handler_cancellation=True)
    await runner.setup()
    subscriber = asyncio.create_task(follow_broker(connector, board), name="dashboard subscriber")
    try:
        if rigs:
            await journals.start()
        yield await _listen(runner, host, port)
    finally:
        await cancel_tasks([subscriber])
        if not subscriber.cancelled():
            subscriber.result()
        await runner.cleanup()
        await journals.close()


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


def _make_app(board: Board, journals: Journals, host_names: Sequence[str]) -> web.Application:
    app = web.Application(middlewares=[access.guard(host_names), journal_routes.explain_refusals])
    app.on_response_prepare.append(access.add_headers)
    app[_BOARD], app[journal_routes.JOURNALS] = board, journals
    app[_FILES] = {path.name: path for path in PAGE_FOLDER.iterdir() if path.suffix in CONTENT_TYPES} | {
        "": PAGE_FOLDER / "index.html",
    }
    app.add_routes([web.get("/view", _get_view), *journal_routes.routes(), web.get("/{name:[^/]*}", _get_file)])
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
    zoom = journal_routes.read_query(request, _Zoom)
    shown = SPANS[span] if zoom.from_unix_s is None or zoom.to_unix_s is None else (zoom.from_unix_s, zoom.to_unix_s)
    detail = view.detail(board, (rig, name), shown) if (rig, name) in board.listed else None
    body = view.overview(board) | {"detail": detail, "journals": list(request.app[journal_routes.JOURNALS].rigs)}
    return web.Response(body=to_json(body), content_type="application/json")

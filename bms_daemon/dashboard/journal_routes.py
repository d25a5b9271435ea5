"""The page's requests for the journals. A rig, a channel and a test are only ever looked up, and never made a path."""

import asyncio
import re
from typing import Annotated, TypeVar
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from pydantic import BaseModel, Field, ValidationError

from bms_daemon.dashboard.journals import SUFFIXES, FileKind, Journals, RefusalError
from bms_daemon.dashboard.messages import Number
from bms_daemon.mqtt.topics import NAME_PATTERN

MAX_PIXELS = 2000
SEND_BYTES = 2**18
STALLED_S = 30.0  # a client that takes nothing for so long loses its place
# A report's own policy allows its two scripts. In a sandbox they can read nothing of the dashboard.
REPORT_POLICY = "sandbox allow-scripts allow-downloads; frame-ancestors 'none'"

JOURNALS = web.AppKey("journals", Journals)

Name = Annotated[str, Field(pattern=NAME_PATTERN)]
Text = Annotated[str, Field(max_length=300)]


class _Search(BaseModel):
    search: Text = ""
    skip: int = Field(default=0, ge=0, le=10**9)


class _Channel(BaseModel):
    rig: Name
    channel: Name


class _Test(_Channel):
    test: Text


class _Samples(_Channel):
    test: Text | None = None
    from_unix_s: Number | None = None
    to_unix_s: Number | None = None
    pixels: int = Field(default=1000, ge=1, le=MAX_PIXELS)


Query = TypeVar("Query", bound=BaseModel)
_QUESTIONS: dict[str, type[BaseModel]] = {"tests": _Search, "test": _Test, "samples": _Samples}


def routes() -> list[web.RouteDef]:
    return [
        web.get(f"/journal/{{question:{'|'.join(_QUESTIONS)}}}", _get_answer, allow_head=False),
        web.get(f"/journal/{{kind:{'|'.join(SUFFIXES)}}}", _get_file, allow_head=False),
    ]


@web.middleware
async def explain_refusals(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except RefusalError as refusal:
        return web.Response(status=refusal.status, text=f"{refusal}\n")


def read_query(request: web.Request, model: type[Query]) -> Query:
    try:
        return model.model_validate(dict(request.query))
    except ValidationError as error:
        first = error.errors()[0]
        raise RefusalError(400, f"{first['loc'][0]}: {first['msg']}.") from None


def _journals(request: web.Request, query: BaseModel) -> Journals:
    journals = request.app[JOURNALS]
    if not journals.rigs or (isinstance(query, _Channel) and query.rig not in journals.rigs):
        raise RefusalError(404, "The dashboard does not read this journal. Start it with --config and the rig's file.")
    return journals


async def _get_answer(request: web.Request) -> web.Response:
    question = request.match_info["question"]
    query = read_query(request, _QUESTIONS[question])
    body = await _journals(request, query).ask(question, **query.model_dump())
    return web.Response(body=body, content_type="application/json")


async def _get_file(request: web.Request) -> web.StreamResponse:
    kind: FileKind = "report" if request.match_info["kind"] == "report" else "csv"
    query = read_query(request, _Test)
    name = quote(re.sub(r"[^\w.+ -]", "_", f"{query.test}-{query.channel}").lstrip(". -") + SUFFIXES[kind])
    response = web.StreamResponse(
        headers={
            "Content-Type": f"text/{SUFFIXES[kind][1:]}; charset=utf-8",
            "Content-Disposition": f"{'inline' if kind == 'report' else 'attachment'}; filename*=UTF-8''{name}",
            "Content-Security-Policy": REPORT_POLICY,
        }
    )
    async with _journals(request, query).file(kind, query.rig, query.channel, query.test) as path:
        response.content_length = path.stat().st_size
        with path.open("rb") as file:
            try:
                await response.prepare(request)
                while part := await asyncio.to_thread(file.read, SEND_BYTES):
                    await asyncio.wait_for(response.write(part), STALLED_S)
            except (TimeoutError, ConnectionError):
                if request.transport:
                    request.transport.abort()
    return response

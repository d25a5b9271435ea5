"""Keeps other web pages in the user's browser from reading the dashboard."""

import ipaddress
from collections.abc import Iterable
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

# The charts are styled inline. No script may be inline, and nothing may come from elsewhere.
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def guard(host_names: Iterable[str]) -> Middleware:
    """Answer only to an IP address, `localhost` or one of these names, and only to our own page.

    Another site can point a name of its own at this machine, and the browser then counts us as that site. The name in
    `Host` gives it away.
    """
    names = {name.lower().rstrip(".") for name in host_names} | {"localhost"}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = request.headers.get("Host", "")
        name = _host_name(host)
        if name not in names and not _is_address(name):
            raise web.HTTPForbidden(text="Unknown host name. Use an IP address, or give the name to --allow-host.\n")
        origin = request.headers.get("Origin")
        is_foreign = origin is not None and origin.lower().partition("://")[2] != host.lower()
        # An image on another site sends no origin. It could read nothing, but could have report after report made.
        is_from_elsewhere = request.headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
        if is_foreign or (is_from_elsewhere and request.headers.get("Sec-Fetch-Dest") != "document"):
            raise web.HTTPForbidden(text="Other sites may not read the dashboard.\n")
        return await handler(request)

    return check


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in HEADERS.items():
        response.headers.setdefault(name, value)


def _host_name(host: str) -> str:
    try:
        return (urlsplit(f"//{host}").hostname or "").rstrip(".")
    except ValueError:
        return ""


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True

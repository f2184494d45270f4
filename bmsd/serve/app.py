"""The web application: the API, the dashboard's files, and the rules that hold for every request."""

import re
from collections.abc import Collection
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from bmsd.serve.address import is_loopback
from bmsd.serve.api import Api

STATIC = Path(__file__).parent / "static"
CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Server": "bmsd",
    "X-Content-Type-Options": "nosniff",
}


def application(api: Api, own_hosts: Collection[str] | None) -> web.Application:
    """With `own_hosts`, a request must name one of them or a loopback address."""

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            # Any web page can point a name of its own at 127.0.0.1, and then read what answers (DNS rebinding).
            host = re.sub(r":\d+$", "", request.headers.get("Host", "localhost")).strip("[]").lower()
            if own_hosts is not None and not (is_loopback(host) or host in own_hosts):
                raise web.HTTPForbidden(text="on loopback, the Host header must be localhost or a loopback address")
            if request.method != "GET":
                return web.json_response({"error": "only GET is served"}, status=405, headers={"Allow": "GET"})
            return await handler(request)
        except web.HTTPError as refusal:
            return web.json_response({"error": refusal.text}, status=refusal.status)

    app = web.Application(middlewares=[guard])
    app.on_response_prepare.append(_add_headers)
    files = {f"/static/{path.relative_to(STATIC)}": _file(path) for path in STATIC.rglob("*") if path.is_file()}
    for route, handler in {"/": files.pop("/static/index.html"), **files, **api.routes}.items():
        app.router.add_get(route, handler, allow_head=False)
    return app


def _file(path: Path) -> Handler:
    content, content_type = path.read_bytes(), CONTENT_TYPES.get(path.suffix, "text/plain")

    async def handle(request: web.Request) -> web.StreamResponse:
        return web.Response(body=content, content_type=content_type, charset="utf-8")

    return handle


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(HEADERS)

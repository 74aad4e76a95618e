"""Who may ask, and what a browser may do with the answer."""

import base64
import hmac
import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mtwatch.config.web import is_loopback
from mtwatch.model.errors import MtwatchError

LARGEST_BODY_BYTES = 8 * 10**6
_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:]+))(?::\d+)?")


class ForbiddenError(MtwatchError):
    """The request is understood, and is not allowed."""


def require_own_page(request: Request) -> None:
    """A browser adds a stored password to a foreign page's request too.

    But it lets that page set a header only if we agree beforehand, which we never do.
    """
    headers = request.headers
    if "x-mtwatch-page" not in headers or headers.get("sec-fetch-site") not in (
        None,
        "same-origin",
    ):
        raise ForbiddenError("only mtwatch's own page may send this")


class AccessControl:
    """With a token, every request must bear it. Without, it must be addressed to this machine.

    The second check stops a foreign page that has pointed its own name at the loopback address.
    """

    def __init__(self, app: ASGIApp, token: str | None, policy: str) -> None:
        self._app, self._token = app, token
        self._headers = {
            "Content-Security-Policy": f"{policy}; frame-ancestors 'none'",
            "X-Content-Type-Options": "nosniff",
            "Cross-Origin-Resource-Policy": "same-origin",
            "Referrer-Policy": "no-referrer",
            "Cache-Control": "no-store",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self._headers)
            await send(message)

        headers = Headers(scope=scope)
        responder = self._refusal(headers) or _refusal_of_body(headers) or self._app
        await responder(scope, receive, send_with_headers)

    def _refusal(self, headers: Headers) -> Response | None:
        if self._token is None:
            host = _HOST.fullmatch(headers.get("host", ""))
            if host and is_loopback(host["bracketed"] or host["plain"]):
                return None
            cause = "without a token only localhost is served; set web.token_file"
            return JSONResponse({"detail": cause}, 403)
        if hmac.compare_digest(_offered(headers.get("authorization", "")), self._token.encode()):
            return None
        cause = "give the token as a bearer token, or as the password of any user name"
        return JSONResponse({"detail": cause}, 401, {"WWW-Authenticate": 'Basic realm="mtwatch"'})


def _refusal_of_body(headers: Headers) -> Response | None:
    if "transfer-encoding" in headers or int(headers.get("content-length", 0)) > LARGEST_BODY_BYTES:
        cause = f"a request must state its length, which may be {LARGEST_BODY_BYTES // 10**6} MB"
        return JSONResponse({"detail": cause}, 413)
    return None


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode("latin-1")
    try:
        return base64.b64decode(credentials).partition(b":")[2] * (scheme.lower() == "basic")
    except ValueError:
        return b""

"""Who may ask, and what a browser may do with the answer."""

import base64
import hmac
import re

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mtwatch.config.web import is_loopback

_HOST = re.compile(r"(?:\[(?P<bracketed>[^\]]+)\]|(?P<plain>[^:]+))(?::\d+)?")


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

        responder = self._refusal(Headers(scope=scope)) or self._app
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


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return credentials.strip().encode("latin-1")
    try:
        return base64.b64decode(credentials).partition(b":")[2] * (scheme.lower() == "basic")
    except ValueError:
        return b""

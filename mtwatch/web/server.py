"""The web server, as a thread of the daemon or by itself."""

import logging
import selectors
import socket
import threading
from typing import TYPE_CHECKING

from mtwatch.config import Config
from mtwatch.config.web import Readiness, Web
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError

if TYPE_CHECKING:
    import uvicorn

RETRY_S = 2.0

log = logging.getLogger(__name__)


class Listener:
    """Serves until it is stopped. Raises ConfigError at once for a bad token or certificate."""

    def __init__(
        self, store: Store, web: Web, target: Readiness | None, is_in_daemon: bool = False
    ) -> None:
        self._store, self._web, self._target, self._is_in_daemon = store, web, target, is_in_daemon
        self._token = web.token()
        web.check_tls()
        self._stopping = threading.Event()
        self._server: uvicorn.Server | None = None

    def stop(self) -> None:
        self._stopping.set()
        if self._server is not None:
            self._server.should_exit = True

    def run(self) -> None:
        """Raises ConfigError if the address cannot be had."""
        with self._bind() as listening:
            log.info("the web page is at %s", self._web.url)
            if self._await_visitor(listening):
                self._serve(listening)

    def _bind(self) -> socket.socket:
        host, port = self._web.host, self._web.port
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            return socket.create_server((host, port), family=family)
        except (OSError, TypeError) as error:  # the second is for a name that cannot be encoded
            cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
            raise ConfigError(
                f"the web page cannot listen at {self._web.url}: {cause}; "
                "choose another port or host"
            ) from None

    def _await_visitor(self, listening: socket.socket) -> bool:
        """A daemon whose page nobody opens never loads the web framework."""
        with selectors.DefaultSelector() as selector:
            selector.register(listening, selectors.EVENT_READ)
            while not self._stopping.is_set():
                if selector.select(0.1):
                    return True
        return False

    def _serve(self, listening: socket.socket) -> None:
        import uvicorn

        from mtwatch.web.api import build_app

        settings = uvicorn.Config(
            build_app(
                self._store, self._target, self._token, self._web.allow_writes, self._is_in_daemon
            ),
            ssl_certfile=self._web.tls_cert_file,
            ssl_keyfile=self._web.tls_key_file,
            loop="asyncio",
            ws="none",
            lifespan="off",
            log_config=None,
            log_level=logging.ERROR,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            limit_concurrency=256,
            timeout_graceful_shutdown=5,
        )
        self._server = uvicorn.Server(settings)
        if not self._stopping.is_set():
            self._server.run([listening])


class WebServer:
    """The daemon's. Whatever befalls the page, recording goes on and the page is tried again."""

    def __init__(self, store: Store, config: Config) -> None:
        self._listener = None
        if config.web.enabled:
            self._listener = Listener(store, config.web, None, is_in_daemon=True)
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()
        if self._listener is not None:
            self._listener.stop()

    def run(self) -> None:
        said = None
        while self._listener is not None and not self._stopping.is_set():
            try:
                self._listener.run()
            except Exception as error:
                if str(error) != said:
                    said, is_fault = str(error), not isinstance(error, ConfigError)
                    log.warning("%s (it is tried again meanwhile)", said, exc_info=is_fault)
                self._stopping.wait(RETRY_S)
        self._stopping.wait()

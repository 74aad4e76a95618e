"""A network link on loopback that can be slow, or go dead."""

import socket
import threading
import time
from contextlib import AbstractContextManager, suppress


class Link(AbstractContextManager):
    """Passes bytes between its own port and a server's, each way at up to `bytes_per_s`."""

    def __init__(self, server_port, bytes_per_s=float("inf")):
        self._server_port, self._bytes_per_s = server_port, bytes_per_s
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.connections, self._sockets, self._dead = 0, [], set()
        threading.Thread(target=self._accept, daemon=True).start()

    def go_dead(self):
        """The connections that it has now lose all bytes, and neither end is told."""
        self._dead.update(self._sockets)

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                far = socket.create_connection(("127.0.0.1", self._server_port))
                self.connections += 1
                self._sockets += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink):
        with suppress(OSError):
            while data := source.recv(4096):
                if source not in self._dead:
                    sink.sendall(data)
                time.sleep(len(data) / self._bytes_per_s)
        if source not in self._dead:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)

    def __exit__(self, *_):
        for each in (self._listener, *self._sockets):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

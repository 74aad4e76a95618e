"""Real brokers and databases on free loopback ports, which the tests can stop and start."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import psycopg

NOBODY = 65534


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=90):
    """The limit only ends a test that would hang; it says nothing of speed."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.05)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class _Server:
    STOP = signal.SIGTERM

    def __init__(self):
        # Neither server runs as root, so its folder cannot be among pytest's private ones.
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="mtwatch-test-")), free_port()
        self._process, self._user = None, {}
        if os.geteuid() == 0:
            os.chown(self.folder, NOBODY, NOBODY)
            self._user = {"user": NOBODY, "group": NOBODY, "extra_groups": []}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        shutil.rmtree(self.folder)

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self._process = subprocess.Popen(
                self._command(), stdout=log, stderr=log, cwd=self.folder, **self._user
            )
        wait_for(lambda: self._process.poll() is not None or self._is_up(), "the server")
        assert self._process.poll() is None, (self.folder / "log").read_text()
        return self

    def stop(self, how=None):
        if self._process is not None and self._process.poll() is None:
            self._process.send_signal(how or self.STOP)
            self._process.wait(60)


class Mosquitto(_Server):
    """Persistent, with deep queues. Later lines of `settings` override earlier ones."""

    PROGRAM = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")

    def __init__(self, settings="allow_anonymous true"):
        super().__init__()
        self.url, self.settings = f"mqtt://127.0.0.1:{self.port}", settings

    def add_user(self, name, password):
        """To the file `passwords` in its folder."""
        path = self.folder / "passwords"
        path.touch()
        subprocess.run(["mosquitto_passwd", "-b", path, name, password], check=True)
        if self._user:
            os.chown(path, NOBODY, NOBODY)

    def _command(self):
        (self.folder / "mosquitto.conf").write_text(
            f"persistence true\npersistence_location {self.folder}/\nmax_queued_messages 1000000\n"
            f"set_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{self.settings}\n"
        )
        return [self.PROGRAM, "-c", "mosquitto.conf"]

    def _is_up(self):
        return is_listening(self.port)


def _postgres_programs():
    """The folder of the server's programs, which Debian keeps off the PATH."""
    debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
    initdb = shutil.which("initdb", path=os.pathsep.join([*debian, os.environ["PATH"]]))
    return initdb and Path(initdb).resolve().parent


class Postgres(_Server):
    STOP = signal.SIGINT  # does not wait for clients
    CRASH = signal.SIGQUIT
    PROGRAMS = _postgres_programs()

    def __init__(self):
        super().__init__()
        subprocess.run(
            [
                self.PROGRAMS / "initdb",
                *["-D", "data", "-U", "mt", "-A", "trust", "-E", "UTF8", "--no-sync"],
            ],
            check=True,
            capture_output=True,
            cwd=self.folder,
            env=os.environ | {"LC_ALL": "C"},
            **self._user,
        )

    def url(self, database="postgres"):
        return f"postgresql://mt@127.0.0.1:{self.port}/{database}"

    def new_database(self, encoding="UTF8"):
        name = f"test_{uuid.uuid4().hex}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} ENCODING {encoding} TEMPLATE template0")
        return self.url(name)

    def _command(self):
        # The zone is not UTC, so that a time which is taken as local shows.
        settings = ("listen_addresses=127.0.0.1", "unix_socket_directories=", "timezone=UTC-9:30")
        settings += ("fsync=off",)  # the server may crash, but the machine stays up
        options = [word for setting in settings for word in ("-c", setting)]
        return [self.PROGRAMS / "postgres", "-D", "data", "-p", str(self.port), *options]

    def _is_up(self):
        try:
            psycopg.connect(self.url()).close()
        except psycopg.OperationalError:
            return False
        return True


class PgBouncer(_Server):
    """In front of every database of a `Postgres`. It lends its sessions out in turn."""

    PROGRAM = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")

    def __init__(self, postgres, mode="transaction"):
        super().__init__()
        self._postgres_port, self._mode = postgres.port, mode

    def url(self, direct_url):
        return direct_url.replace(f":{self._postgres_port}/", f":{self.port}/")

    def _command(self):
        (self.folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={self._postgres_port} user=mt\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {self.port}\nunix_socket_dir =\n"
            f"auth_type = any\npool_mode = {self._mode}\nserver_round_robin = 1\n"
        )
        return [self.PROGRAM, "pgbouncer.ini"]

    def _is_up(self):
        return is_listening(self.port)

"""How fast the daemon stores a backlog of small messages, and in how much memory."""

import argparse
import json
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from benchmarks.live import BROKER_SETTINGS
from benchmarks.measure import cpu_s, peak_memory_gb
from mtwatch.db.archive import holdings
from mtwatch.db.store import Store
from mtwatch.model.samples import CHANNELS
from tests.support.product import Daemon
from tests.support.servers import Mosquitto, free_port

RATE_HZ, SENT_AT_ONCE = 10, 50_000  # mosquitto_pub has 65,535 packet ids


def send(port: int, count: int) -> None:
    """A second of five channels in each, by Mosquitto's client, which costs little."""
    values = np.random.default_rng(0).normal(0, 9, (5, RATE_HZ)).round(4).tolist()
    channels = json.dumps(dict(zip(CHANNELS, values, strict=True)))
    for first in range(0, count, SENT_AT_ONCE):
        starts = np.datetime64("2024-01-01T00:00:00") + np.arange(count)[first:][:SENT_AT_ONCE]
        lines = (
            f'{{"start":"{t}Z","sample_rate":{RATE_HZ},"channels":{channels}}}\n' for t in starts
        )
        words = ["-h", "127.0.0.1", "-p", str(port), "-t", "mt/A/data", "-q", "1", "-l"]
        subprocess.run(["mosquitto_pub", *words], input="".join(lines).encode(), check=True)


def stored_messages(store: Store) -> int:
    with store.reading() as transaction:
        return sum(each.value_count for each in holdings(transaction).values()) // (5 * RATE_HZ)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--messages", type=int, default=500_000)
    parser.add_argument("--embedded", action="store_true", help="the logger holds the backlog")
    args = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        port = (
            free_port() if args.embedded else stack.enter_context(Mosquitto(BROKER_SETTINGS)).port
        )
        embedded = json.dumps(args.embedded)
        (config := folder / "mtwatch.toml").write_text(
            f'broker = {{url = "mqtt://127.0.0.1:{port}", embedded = {embedded}}}\n'
            f"web.enabled = false\nsites.A.sample_rate = {RATE_HZ}\n"
        )
        daemon = stack.enter_context(Daemon("--config", config, "--db", folder / "a.db")).start()
        if not args.embedded:
            daemon.stop()
            send(port, args.messages)
        began_s = time.monotonic()
        send(port, args.messages) if args.embedded else daemon.start(until=None)
        with Store.open(str(folder / "a.db")) as store:
            while stored_messages(store) < args.messages:
                time.sleep(0.5)
        took_s, used = time.monotonic() - began_s, psutil.Process(daemon.process.pid)
        print(
            f"{args.messages} messages in {took_s:.0f} s, {args.messages / took_s:.0f} a second, "
            f"with {cpu_s(used):.0f} s of processor time and {peak_memory_gb(used):.2f} GB"
        )


if __name__ == "__main__":
    main()

"""The daemon's work on the archive, without its threads and sockets."""

from mtwatch.jobs.catch_up import catch_up
from mtwatch.jobs.ingest_files import import_packets
from mtwatch.jobs.live import LiveEngine


class Live:
    """The live engine, turned by hand on a clock of its own."""

    def __init__(self, store, config):
        self.store, self.config, self.now_s = store, config, 0.0
        self.restart()

    def restart(self, config=None):
        """All that is in memory goes, as it does on kill -9 or a reload."""
        self.config = config or self.config
        self._engine = LiveEngine(self.store, self.config, self.now_s)
        self.replay = self._engine.replay

    def take(self, packets, seconds=1.0, steps=1):
        import_packets(self.store, packets)
        self.now_s += seconds
        for _ in range(steps):
            self._engine.step(self.now_s, 2e9)

    def finish(self):
        while self._engine.work_in_late(self.now_s):
            pass
        catch_up(self.replay)

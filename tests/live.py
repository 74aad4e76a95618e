"""The daemon's work on the archive, without its threads and sockets."""

from mtwatch.daemon.batch import import_packets
from mtwatch.daemon.conclude import conclude
from mtwatch.daemon.rework import Rework
from mtwatch.db.replay import Replay
from mtwatch.streams.arrivals import Arrivals


class Live:
    """The worker's loop, turned by hand on a clock of its own."""

    def __init__(self, store, config):
        self.store, self.config, self.now_s = store, config, 0.0
        self.restart()

    def restart(self, config=None):
        """All that is in memory goes, as it does on kill -9 or a reload."""
        self.config = config or self.config
        self.replay = Replay(self.store, self.config, list(self.config.sites))
        self.arrivals = Arrivals(self.config, self.replay.engine.readers)
        self.arrivals.add(self.replay.waiting(), self.now_s)
        self.rework = Rework(self.replay)

    def take(self, packets, seconds=1.0, turns=1):
        import_packets(self.store, packets)
        self.now_s += seconds
        for _ in range(turns):
            extents = self.replay.poll()
            self.arrivals.add(extents, self.now_s)
            self.replay.advance(self.arrivals.limits(self.now_s, 2e9))
            self.rework.turn(extents, self.now_s)

    def finish(self):
        while self.rework.turn(self.replay.poll(), self.now_s, at_once=True) is not None:
            pass
        conclude(self.replay)

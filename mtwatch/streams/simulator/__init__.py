"""Private. Synthetic arrays over a known earth, for the demo, the tests and the benchmarks."""

from mtwatch.streams.simulator.earth import Earth
from mtwatch.streams.simulator.recording import simulate
from mtwatch.streams.simulator.survey import Implant, Survey

__all__ = ["Earth", "Implant", "Survey", "simulate"]

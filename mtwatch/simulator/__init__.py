"""Private. Synthetic arrays over a known earth, for the demo, the tests and the benchmarks."""

from mtwatch.simulator.earth import Earth
from mtwatch.simulator.field import simulate_field
from mtwatch.simulator.recording import simulate
from mtwatch.simulator.survey import Implant, Survey

__all__ = ["Earth", "Implant", "Survey", "simulate", "simulate_field"]

"""Imported by the soak's fork server, so that its daemons start with their kernels loaded."""

import mtwatch.daemon.service  # noqa: F401
from mtwatch.simulator import simulate
from tests.support.offline import run_offline
from tests.support.product import config_for

_survey = simulate("ABC", 8000, seed=0)
_survey.add_spikes("A", 5)
run_offline(config_for(_survey), _survey.packets(_survey.samples))

"""Private. The config, a module for each table; docs/configuration.md says what the keys mean."""

from mtwatch.config.despike import Despike
from mtwatch.config.estimate import Estimate, Method
from mtwatch.config.load import load_config, parse_config
from mtwatch.config.root import Config
from mtwatch.config.service import Broker, Retention
from mtwatch.config.site import Site

__all__ = [
    "Broker",
    "Config",
    "Despike",
    "Estimate",
    "Method",
    "Retention",
    "Site",
    "load_config",
    "parse_config",
]

"""Small surveys over half-spaces, as files with a config, and what `show` says of them."""

from datetime import timedelta

import numpy as np
import xarray as xr

from mtwatch.config import load_config
from mtwatch.db.store import Store
from mtwatch.model.samples import CHANNELS
from mtwatch.model.timebase import iso, to_datetime
from mtwatch.simulator import simulate
from mtwatch.simulator.earth import Earth
from tests.support import product

HOUR = 3600


def half_spaces(samples, seed=3, **ohm_m):
    made = simulate({s: Earth.half_space(value) for s, value in ohm_m.items()}, samples, seed=seed)
    for values in made.values.values():
        values[:] = values.round(4)
    return made


def time_at(survey, sample):
    return iso(to_datetime(survey.first / survey.rate_hz) + timedelta(seconds=sample))


def as_dataset(survey, site, first=0, stop=None):
    values = survey.values[site][:, first:stop]
    seconds = survey.first + first + np.arange(values.shape[1])
    channels = {name: ("time", row) for name, row in zip(CHANNELS, values, strict=True)}
    return xr.Dataset(channels, {"time": seconds.astype("datetime64[s]")})


def write_csv(path, survey, site, shift_s=0, zone="Z"):
    table = as_dataset(survey, site).to_pandas()
    table.index = (table.index + timedelta(seconds=shift_s)).strftime(f"%Y-%m-%dT%H:%M:%S{zone}")
    table.to_csv(path, index_label="time")
    return path


class Campaign:
    """A config file and its database. Commands get `--config`."""

    def __init__(self, folder, url):
        self.folder, self.url, self.path = folder, url, folder / "mtwatch.toml"

    def configure(self, tables="", **sites):
        """Each site is given as more lines of its table."""
        self.path.write_text(
            f'database = "{self.url}"\n{tables}\n'
            + "".join(f"[sites.{name}]\nsample_rate = 1\n{keys}\n" for name, keys in sites.items())
        )
        return self

    @property
    def config(self):
        return load_config(self.path)

    def process(self, packets):
        with Store.create(self.url) as store:
            product.process(store, self.config, packets)
        return self

    def run(self, *words):
        return product.run(*words, "--config", self.path)

    def ask(self, *words):
        return product.ask(*words, "--config", self.path)

    def show(self, site, *words):
        return self.ask("show", site, *words)["sites"][site]


def rho(shown, element=(0, 1)):
    """The median over periods up to 30 s."""
    values = [r[element[0]][element[1]] for r in shown["rho"]]
    return np.median([v for v, period in zip(values, shown["period"], strict=True) if period < 30])


def z_of(shown):
    return np.array(
        [[[complex(*(pair or (np.nan, 0))) for pair in row] for row in z] for z in shown["z"]]
    )

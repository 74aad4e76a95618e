"""The documents of the API, for the server and for the report. docs/web.md describes them."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

import numpy as np
import orjson

from mtwatch.config import Config
from mtwatch.config.web import Readiness
from mtwatch.db import history, key_values, overview
from mtwatch.db.alerts import list_alerts
from mtwatch.db.archive import Holding, holdings
from mtwatch.db.earth_models import stored_models
from mtwatch.db.estimates import BEST, interval_lengths_s
from mtwatch.db.flags import list_flags
from mtwatch.db.masks import list_masks, list_notes
from mtwatch.db.store import Store, Transaction
from mtwatch.formats.transfer_functions.json_document import to_json
from mtwatch.jobs.soundings import Present, present_soundings
from mtwatch.jobs.spans import explained_response
from mtwatch.kernels.stages import STAGES
from mtwatch.model.arrays import Floats
from mtwatch.model.errors import ConfigError, InputError, MtwatchError, quoted
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import LOCAL_OUTPUTS, Sounding
from mtwatch.model.spans import ALWAYS, Span
from mtwatch.model.timebase import to_datetime, to_seconds
from mtwatch.web import series
from mtwatch.web.array import Document, Sites, array, channels_of, with_silences
from mtwatch.web.series import Window

MOST_ESTIMATES = 500  # of one length, to slide through or to draw side by side
MOST_FLAGS = 2000
MOST_ALERTS = 100

T = TypeVar("T")


class AbsentError(MtwatchError):
    """What was asked for is not in the database."""


def encode(document: object) -> bytes:
    """NaN becomes null, and times are ISO 8601 with Z."""
    return orjson.dumps(document, option=orjson.OPT_UTC_Z | orjson.OPT_SERIALIZE_NUMPY)


def thinned(items: Sequence[T], most: int) -> list[T]:
    """Evenly, and the last is always kept."""
    return list(items[:: -max(math.ceil(len(items) / most), 1)])[::-1]


class Documents:
    """All comes from the database, so it is the same from any daemon or from none.

    `target` takes the place of the stored config's.
    """

    def __init__(self, store: Store, target: Readiness | None = None) -> None:
        self.store, self._target = store, target
        self._known: tuple[dict[str, str], Sites | None] = {}, None

    def array(self) -> Document:
        with self.store.reading() as transaction:
            if (sites := self._sites(transaction)) is None:
                return array(transaction, [], self._target or Readiness())
            rows = sites.rows(transaction, sorted(sites.config.sites))
            return array(transaction, rows, sites.target)

    def site(self, site: str) -> Document:
        with self.store.reading() as transaction:
            sites = self._sites_with(transaction, site)
            (row,) = sites.rows(transaction, [site])
            ends = {
                length_s: history.estimate_ends(transaction, site, length_s)
                for length_s in (BEST, *interval_lengths_s(transaction, [site]))
            }
            return row | {
                "now": datetime.now(UTC),
                "readiness": row["readiness"] | {"bands": sites.bands(site)},
                "target": sites.target.model_dump(),
                **with_silences(transaction, list_alerts(transaction, [site])[:MOST_ALERTS], site),
                "streams": [_stream(each) for each in _streams(transaction, sites.config, site)],
                "estimates": [
                    {"interval_s": length_s, "ends": thinned(each, MOST_ESTIMATES)}
                    for length_s, each in ends.items()
                    if each
                ],
                "model": next(iter(stored_models(transaction, site)), None),
            }

    def site_page(self, site: str) -> Document:
        """The site, with what else its page needs."""
        with self.store.reading() as transaction:
            config = self._sites_with(transaction, site).config
            more = {
                "masks": [each.document() for each in list_masks(transaction) if each.site == site],
                "notes": [each.document() for each in list_notes(transaction, [site])],
                "remotes": {
                    n: list(map(float, config.sites[n].rates_hz)) for n in _references(config, site)
                },
                "other_sites": sorted(config.sites.keys() - {site}),
            }
        return self.site(site) | more

    def config_with(self, site: str) -> Config:
        """Raises AbsentError if the stored config lacks the site."""
        with self.store.reading() as transaction:
            return self._sites_with(transaction, site).config

    def estimate(
        self, site: str, interval_s: int = BEST, at: datetime | None = None, span: Span = ALWAYS
    ) -> Document:
        return to_json(self.sounding(site, interval_s, at, span))

    def sounding(
        self, site: str, interval_s: int, at: datetime | None, span: Span
    ) -> Sounding | None:
        with self.store.reading() as transaction:
            config = self._sites_with(transaction, site).config
            if span == ALWAYS:
                stored = history.sounding_at(transaction, site, interval_s, at)
                return next(
                    Present(transaction, stored=config).marked(filter(None, [stored])), None
                )
        if interval_s != BEST or at is not None:
            raise InputError("since, until and daily estimate afresh; leave out interval_s and at")
        return present_soundings(self.store, [site], span)[site]

    def series(
        self, site: str, span_s: float, until: datetime | None = None, rate: float | None = None
    ) -> Document:
        return self.samples(self.window(site, span_s, until, rate))

    def window(
        self, site: str, span_s: float, until: datetime | None, rate: float | None
    ) -> Window:
        """The samples that are held of that span, and at least one."""
        with self.store.reading() as transaction:
            config = self._sites_with(transaction, site).config
            held = _holding(_streams(transaction, config, site), site, rate)
        rate_hz, stop = held.stream.rate_hz, held.stop
        if until is not None:
            stop = min(max(round(to_seconds(until) * rate_hz), held.first + 1), stop)
        first = min(max(stop - math.ceil(span_s * rate_hz), held.first), stop - 1)
        return Window(config, held, first, stop)

    def samples(self, window: Window, band_s: tuple[float, float] | None = None) -> Document:
        config, held, _, stop = window
        site, rate_hz = held.stream
        with self.store.reading() as transaction:
            span = window.start, window.end
            flags = list(list_flags(transaction, [site], *span, newest=MOST_FLAGS + 1))
        found = series.reduced(self.store, window, band_s)
        channels = {}
        for name in channels_of(held):
            setup, row = config.sites[site].setup(name, stop / rate_hz), CHANNELS.index(name)
            channels[name] = {"units": setup.recorded_units(name, rate_hz)}
            for kind in ("raw", "cleaned"):
                channels[name] |= _scaled(found, kind, row, setup.gain)
        return {
            "start": to_datetime(found["first"] / rate_hz),
            "end": window.end,
            "sample_rate": float(rate_hz),
            "step_s": float(found["step"] / rate_hz),
            "sampled": found["sampled"],
            "period": brief(found.get("period_s", np.empty(0))),
            "channels": channels,
            "flags": flags[-MOST_FLAGS:],
            "flags_cut_short": len(flags) > MOST_FLAGS,
        }

    def history(self, site: str, interval_s: int | None = None, span: Span = ALWAYS) -> Document:
        """By default of the shortest intervals that are few enough to show the whole span."""
        with self.store.reading() as transaction:
            self._sites_with(transaction, site)
            if interval_s is None:
                for interval_s in interval_lengths_s(transaction, [site]):
                    if (
                        history.count_estimates(transaction, site, interval_s, span)
                        <= MOST_ESTIMATES
                    ):
                        break
            if interval_s is None:
                return {"interval_s": None, "start": [], "period": [], "outputs": {}, "models": []}
            found = history.history(transaction, site, interval_s, MOST_ESTIMATES, span)
            models = stored_models(transaction, site, interval_s)
        models = [m for m in models if m["end"] > span.start and m["start"] < span.end]
        usual_ohm_m = found.median_rho_ohm_m()
        return {
            "interval_s": interval_s,
            "start": found.starts,
            "period": found.period_s,
            "outputs": {
                name: {
                    "change": brief(found.rho_ohm_m[n] / usual_ohm_m[n] - 1),
                    "change_err": brief(found.rho_err_ohm_m[n] / usual_ohm_m[n]),
                    "rho": brief(found.rho_ohm_m[n]),
                    "rho_err": brief(found.rho_err_ohm_m[n]),
                    "rejected": brief(found.rejected_share[n]),
                }
                for n, name in enumerate(LOCAL_OUTPUTS)
                if np.isfinite(found.rejected_share[n]).any()
            },
            "models": models[-MOST_ESTIMATES:],
        }

    def selection(
        self, site: str, period: float, output: str | None = None, span: Span = ALWAYS
    ) -> Document:
        with self.store.reading() as transaction:
            self._sites_with(transaction, site)
        try:
            found = explained_response(self.store, site, period, output, span)
        except ConfigError as error:
            return {"refused": str(error)}
        row = found.response
        names = "output", "grade", "reason", "method", "remotes"
        return {
            "period": row.period_s,
            **{name: getattr(row, name) for name in names},
            "value": brief(np.stack([row.value.real, row.value.imag], axis=1)),
            "stages": STAGES,
            "stage": found.stage.tolist(),
            "time_s": found.time_s.tolist(),
            "direction_deg": brief(found.direction_deg),
            "own_value": brief(np.stack([found.own_response.real, found.own_response.imag], 2)),
        }

    def modes(self, site: str) -> Document:
        with self.store.reading() as transaction:
            self._sites_with(transaction, site)
            found = overview.modes_of(transaction, site)
        if found is None:
            return {"sites": [], "start": None, "end": None, "modes": [], "verdicts": []}
        return {"sites": found.sites, "start": found.start, "end": found.end} | found.document()

    def _sites(self, transaction: Transaction) -> Sites | None:
        """None for an empty database. The config is parsed only when it has changed."""
        stored = key_values.recall(transaction, "config/")
        if stored != self._known[0]:
            config = key_values.stored_config(transaction)
            self._known = stored, Sites(config, self._target or config.readiness)
        return self._known[1]

    def _sites_with(self, transaction: Transaction, site: str) -> Sites:
        sites = self._sites(transaction)
        if sites is None or site not in sites.config.sites:
            raise AbsentError(f"{quoted(site)} is not a site")
        return sites


def _streams(transaction: Transaction, config: Config, site: str) -> list[Holding]:
    """The continuous rate first."""
    held = {stream.rate_hz: each for stream, each in holdings(transaction, [site]).items()}
    return [held[rate_hz] for rate_hz in config.sites[site].rates_hz if rate_hz in held]


def _references(config: Config, site: str) -> list[str]:
    """The site that lends it a magnetic field, if any, and its remotes."""
    return list(filter(None, [config.sites[site].magnetics_from, *config.remotes[site]]))


def _holding(streams: list[Holding], site: str, rate: float | None) -> Holding:
    for holding in streams:
        if rate is None or math.isclose(holding.stream.rate_hz, rate, rel_tol=1e-4):
            return holding
    raise AbsentError(f"{site} has no samples" + " at that rate" * bool(streams))


def _stream(holding: Holding) -> Document:
    rate_hz = holding.stream.rate_hz
    start, end = to_datetime(holding.first / rate_hz), to_datetime(holding.end_s)
    return {"sample_rate": float(rate_hz), "start": start, "end": end}


def _scaled(found: dict[str, Any], kind: str, row: int, gain: float) -> Document:
    if kind not in found:
        return {kind: None, f"{kind}_spectrum": None}
    spectrum = found.get(f"{kind}_spectrum")
    return {
        kind: np.sort(found[kind][row] * gain, axis=1),
        f"{kind}_spectrum": None if spectrum is None else brief(spectrum[row] * abs(gain)),
    }


def brief(values: Floats) -> Any:
    """Single precision, which halves the text."""
    with np.errstate(over="ignore"):
        return np.ascontiguousarray(values, np.float32)

"""The engine over any span of samples, storing nothing."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from fractions import Fraction

from mtwatch.config import Config
from mtwatch.db.archive import Archive
from mtwatch.db.key_values import stored_config
from mtwatch.db.masks import list_masks
from mtwatch.db.store import Store
from mtwatch.engine.engine import Engine
from mtwatch.engine.masking import MaskedSnapshot, masks_in_force
from mtwatch.engine.site_samples import MaskedSamples, Samples
from mtwatch.estimation.explanation import Explanation, explain
from mtwatch.jobs.stored_engine import stored_engine
from mtwatch.model.errors import ConfigError, quoted
from mtwatch.model.masks import Mask
from mtwatch.model.samples import Flag, Stream
from mtwatch.model.spans import ALWAYS, Span
from mtwatch.model.timebase import to_datetime


def snapshots(
    store: Store, config: Config, sites: Collection[str], span: Span = ALWAYS
) -> dict[str, MaskedSnapshot | None]:
    """A span is worked from its raw samples. Where retention took them, from what is kept."""
    archive = Archive(store)
    held = archive.refresh().values()
    pruned = {h.stream.site for h in held if h.pruned_to and h.start_s > span.start_s}
    kept = [site for site in sites if span == ALWAYS or site in pruned]
    found: dict[str, MaskedSnapshot | None] = {}
    if kept:
        engine = stored_engine(store, kept, config)
        found |= {site: _narrowed(engine.snapshot(site), span) for site in kept}
    if raw := [site for site in sites if site not in kept]:
        with store.reading() as transaction:
            masks = list_masks(transaction)
        end_s = max((h.end_s for h in held if h.stream.site in config.sites), default=Fraction(0))
        found |= snapshots_of_samples(config, archive, raw, min(end_s, span.end_s), span, masks)
    return {site: found[site] for site in sites}


def explained_response(
    store: Store,
    site: str,
    period_s: float,
    output: str | None,
    span: Span = ALWAYS,
    config: Config | None = None,
) -> Explanation:
    """The events behind the band nearest to `period_s`. `config` is by default the stored one."""
    with store.reading() as transaction:
        config = config if config and site in config.sites else stored_config(transaction)
    if site not in config.sites:
        raise ConfigError(f"{quoted(site)} is not a site; there are {', '.join(config.sites)}")
    if (whole := snapshots(store, config, [site], span)[site]) is None:
        when = "so far; try again when it has recorded more" if span == ALWAYS else span
        raise ConfigError(f"{site} has too few samples {when}")

    def of(snapshot: MaskedSnapshot) -> Explanation:
        basis = snapshot.local, snapshot.remotes, snapshot.rate_hz, snapshot.method
        return explain(*basis, snapshot.settings, period_s, output)

    found = of(whole)
    if masks := whole.masks_at(found.response.period_s):
        try:
            return of(whole.without(masks))
        except ConfigError:
            raise ConfigError(f"that band is masked: {'; '.join(map(str, masks))}") from None
    return found


def _narrowed(snapshot: MaskedSnapshot | None, span: Span) -> MaskedSnapshot | None:
    if snapshot is None or span == ALWAYS:
        return snapshot
    start_s, end_s = max(snapshot.start_s, span.start_s), min(snapshot.end_s, span.end_s)
    if start_s >= end_s:
        return None
    inside = snapshot.without(Mask(snapshot.raw_local.name, each, "") for each in span.outside())
    masks = tuple(mask for mask in snapshot.masks if any(mask.span.pieces_s(start_s, end_s)))
    return replace(inside, start_s=start_s, end_s=end_s, masks=masks)


def snapshots_of_samples(
    config: Config,
    samples: Samples,
    sites: Collection[str],
    end_s: Fraction,
    span: Span = ALWAYS,
    masks: Iterable[Mask] = (),
) -> dict[str, MaskedSnapshot | None]:
    """As `process` would make them, had it been given only what is in the span and not masked."""
    masks = tuple(masks)
    absent = [mask for mask in masks if mask.periods_s is None]
    absent += [Mask(site, each, "") for site in config.sites for each in span.outside()]
    engine, _ = run_engine(config, MaskedSamples(samples, absent), sites, end_s)
    found = {}
    for site in sites:
        if snapshot := engine.snapshot(site):
            start_s, last_s = max(snapshot.start_s, span.start_s), min(snapshot.end_s, span.end_s)
            named = masks_in_force(config, masks, site, to_datetime(start_s), to_datetime(last_s))
            snapshot = replace(snapshot, masks=named, start_s=start_s, end_s=last_s)
        found[site] = snapshot
    return found


def run_engine(
    config: Config, samples: Samples, sites: Collection[str], end_s: Fraction
) -> tuple[Engine, list[tuple[Stream, Flag]]]:
    """From the first sample to `end_s`, with no alerts and no estimates of intervals."""
    quiet = config.model_copy(
        update={"alerts": config.alerts.model_copy(update={"enabled": False})}
    )
    engine = Engine(quiet, samples, sites)
    for station in engine.stations.values():
        station.intervals.stop()
        for stream in station.streams:
            if (first := samples.next_sample(stream)) is not None:
                station.start(stream, first)
    flags = []
    for findings in engine.flush(end_s):
        flags += findings.flags
        for _, error in findings.failures:
            raise error
    return engine, flags

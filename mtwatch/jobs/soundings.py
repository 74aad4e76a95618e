"""The soundings that are shown and exported: stored ones while they hold, and else fresh ones."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from mtwatch.config import Config
from mtwatch.db.estimates import best_sounding
from mtwatch.db.masks import list_masks, list_notes
from mtwatch.db.status import known_sites
from mtwatch.db.store import Store, Transaction
from mtwatch.engine.masking import calibration, config_digest, masks_in_force
from mtwatch.jobs import config_changes
from mtwatch.model.errors import ConfigError
from mtwatch.model.sounding import Sounding
from mtwatch.model.spans import ALWAYS, Span

log = logging.getLogger(__name__)


def present_soundings(
    store: Store, sites: Sequence[str] | None, span: Span = ALWAYS, config: Config | None = None
) -> dict[str, Sounding | None]:
    """Each site's best estimate, or that of a span. `config` is by default the stored one."""
    with store.reading() as transaction:
        names, present = known_sites(transaction, list(sites or ())), Present(transaction, config)
        found = {site: best_sounding(transaction, site) for site in names}
        causes = {site: present.why_out_of_date(site) for site in names}
        configs = {site: present.config_for(site) for site in names}
        notes = list_notes(transaction, names)
    if span == ALWAYS:
        afresh = [site for site, best in found.items() if best and not present.holds(best)]
    else:
        found, afresh = dict.fromkeys(names), names
        for site in sites or ():
            if configs[site] is None:
                raise ConfigError(f"{site} has left the config; put it back to estimate a span")
    for chosen in {id(each): each for site in afresh if (each := configs[site])}.values():
        from mtwatch.jobs.spans import snapshots  # the engine is slow to import

        own = [site for site in afresh if configs[site] is chosen]
        for site, snapshot in snapshots(store, chosen, own, span).items():
            if snapshot is not None:
                found[site] = _of_span(snapshot.estimate(), span)
            else:
                causes[site] = causes[site] or "the config's sample rate is not that of its samples"
    for site, sounding in found.items():
        if sounding is not None:
            own_notes = (n for n in notes if n.site == site and span.start <= n.time < span.end)
            found[site] = replace(sounding, notes=tuple(own_notes), out_of_date=causes[site])
    return found


def require_some(found: Mapping[str, Sounding | None], span: Span) -> None:
    if span != ALWAYS and not any(found.values()):
        raise ConfigError(
            f"there are too few samples {span}; `mtwatch status` shows what is stored"
        )


def _of_span(sounding: Sounding, span: Span) -> Sounding:
    if span == ALWAYS:
        return sounding
    return replace(sounding, settings=sounding.settings | {"span": str(span)})


class Present:
    """The config and the masks against which stored estimates are judged."""

    def __init__(
        self, transaction: Transaction, config: Config | None = None, stored: Config | None = None
    ) -> None:
        """`stored` is the database's own config, if the caller has it already."""
        self._transaction = transaction
        self._stored = stored or config_changes.config_in_force(transaction)
        self._config = config = config or self._stored
        self._masks = list_masks(transaction)
        self._questions, self._redated = dict[str, str](), dict[str, str]()
        if config is not None and config is not self._stored:
            for site, _ in config_changes.changes_from(transaction, self._stored, config).spans:
                self._redated[site] = (
                    "the config changes which samples are this site's; `mtwatch reprocess`, or a "
                    "reload of the daemon, takes that up"
                )
            for site in config.sites:
                if found := config_changes.position_question(
                    transaction, self._stored, config, site
                ):
                    self._questions[site] = found

    def config_for(self, site: str) -> Config | None:
        """The stored one if the present one lacks the site, or has it at another place."""
        choices = [self._config] * (site not in self._questions) + [self._stored]
        return next((config for config in choices if config and site in config.sites), None)

    def why_out_of_date(self, site: str) -> str | None:
        """Why even a fresh estimate from its stored windows is out of date."""
        config = self.config_for(site)
        if found := self._questions.get(site) or self._redated.get(site):
            return found
        if config and config_changes.has_other_cleaning(
            self._transaction, self._stored, config, site
        ):
            return (
                "the despiker's settings, mains_hz or the range of periods have changed since its "
                "samples were processed; `mtwatch reprocess` processes them again"
            )
        return None

    def holds(self, sounding: Sounding) -> bool:
        """Whether it was estimated with the present calibration, methods, remotes and masks."""
        site, end, settings = sounding.site, sounding.end, sounding.settings
        if (config := self.config_for(site)) is None:
            return True
        masks = masks_in_force(config, self._masks, site, sounding.start, end)
        if [mask.document() for mask in masks] != settings.get("masks", []):
            return False
        if "config" in settings:
            return bool(settings["config"] == config_digest(config, site, end))
        # The first release recorded the site's own keys, but not its remotes'.
        own, stored = calibration(config.sites[site].summary, end), self._stored
        return ("site" not in settings or calibration(settings["site"], end) == own) and (
            stored is None
            or site not in stored.sites
            or config_digest(stored, site, end) == config_digest(config, site, end)
        )

    def marked(self, stored: Iterable[Sounding]) -> Iterator[Sounding]:
        """Stored estimates, which say so if they are out of date."""
        changed = "the config or a mask has changed since; `mtwatch reprocess` makes it again"
        causes: dict[str, str | None] = {}
        for sounding in stored:
            if sounding.site not in causes:
                causes[sounding.site] = self.why_out_of_date(sounding.site)
            cause = causes[sounding.site] or (None if self.holds(sounding) else changed)
            notes = tuple(
                note
                for note in list_notes(self._transaction, [sounding.site])
                if sounding.interval_s is None or sounding.start <= note.time < sounding.end
            )
            yield replace(sounding, notes=notes, out_of_date=cause)


def warn_if_out_of_date(soundings: Iterable[Sounding | None]) -> None:
    """Once for each site and cause."""
    stale = ((each.site, each.out_of_date) for each in soundings if each and each.out_of_date)
    for site, cause in dict.fromkeys(stale):
        log.warning("%s is out of date: %s", site, cause)

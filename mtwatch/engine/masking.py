"""Snapshots without what is masked, whose estimates record what they rest on."""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from datetime import datetime
from fractions import Fraction
from functools import reduce
from itertools import groupby
from typing import Any, cast

import numpy as np

from mtwatch.config import Config, Site
from mtwatch.config.borrowing import BORROWED
from mtwatch.config.table import moment
from mtwatch.engine.site_samples import date_masks
from mtwatch.estimation.exclusions import Exclusion, excluded
from mtwatch.estimation.recordings import RawRecording
from mtwatch.estimation.snapshot import Snapshot
from mtwatch.model.masks import Mask
from mtwatch.model.samples import CHANNELS
from mtwatch.model.sounding import Response, Sounding
from mtwatch.model.spans import ALWAYS, DAY_S
from mtwatch.model.timebase import to_datetime, to_seconds

# Dates are recorded as masks, and only where they matter.
_NO_EFFECT = {"daemon", "since", "until", "mistaken_position"}
_NO_EFFECT_AT_A_REMOTE = {"latitude", "longitude", "elevation_m", "remotes", "method"}
_MARGIN_S = 7 * DAY_S  # the filters of the longest windows reach beyond the span


@dataclass(frozen=True, kw_only=True)
class MaskedSnapshot(Snapshot):
    """Masks of some periods only are applied when it is estimated; the others have been."""

    masks: tuple[Mask, ...]
    config_digest: str

    def masks_at(self, period_s: float) -> list[Mask]:
        """Those that are yet to be applied to this period."""
        return [mask for mask in self.masks if mask.periods_s and mask.covers(period_s)]

    def without(self, masks: Iterable[Mask]) -> "MaskedSnapshot":
        return cast(MaskedSnapshot, self.excluding(exclusions(masks, self.start_s, self.end_s)))

    def estimate(self) -> Sounding:
        whole, rows = super().estimate(), list[Response]()
        for masks, group in groupby(whole.responses, lambda row: self.masks_at(row.period_s)):
            if masks:
                other = Snapshot.estimate(self.without(masks))
                rows += [_or_masked(other.response(r.period_s, r.output), masks) for r in group]
            else:
                rows += group
        basis = {"config": self.config_digest, "masks": [mask.document() for mask in self.masks]}
        return replace(whole, responses=tuple(rows), settings=whole.settings | basis)


def _or_masked(row: Response, masks: Sequence[Mask]) -> Response:
    reason = "masked: " + "; ".join(mask.reason for mask in masks)
    return row if row.available else Response(row.period_s, row.output, "unavailable", reason)


def masked(snapshot: Snapshot, config: Config, masks: Iterable[Mask]) -> MaskedSnapshot:
    site, start, end = (
        snapshot.raw_local.name,
        *map(to_datetime, (snapshot.start_s, snapshot.end_s)),
    )
    own = masks_in_force(config, masks, site, start, end)
    made = MaskedSnapshot(
        **{field.name: getattr(snapshot, field.name) for field in fields(Snapshot)},
        masks=own,
        config_digest=config_digest(config, site, end),
    )
    return made.without(mask for mask in own if mask.periods_s is None)


def masks_in_force(
    config: Config, masks: Iterable[Mask], site: str, start: datetime, end: datetime
) -> tuple[Mask, ...]:
    """Those of the site and its remotes in this span. A lender's hold for the borrowed channels."""
    used, lender = [site, *config.remotes[site]], config.sites[site].magnetics_from
    found = []
    for mask in (*masks, *date_masks(config, filter(None, [*used, lender]))):
        if any(mask.span.pieces_s(to_seconds(start), to_seconds(end))):
            lent = tuple(name for name in BORROWED if name in (mask.channels or CHANNELS))
            if mask.site == lender and lent:
                found.append(replace(mask, site=site, channels=lent))
            elif mask.site in used:
                found.append(mask)
    return tuple(found)


def masked_for_array(
    raw: RawRecording, config: Config, masks: Iterable[Mask], start_s: Fraction, end_s: Fraction
) -> RawRecording:
    """A borrowed field goes too: twice in one array, its noise would pass for signal."""
    own = [mask for mask in masks if mask.site == raw.name and mask.periods_s is None]
    own += date_masks(config, [raw.name])
    if config.sites[raw.name].magnetics_from is not None:
        own.append(Mask(raw.name, ALWAYS, "borrowed", BORROWED))
    return reduce(excluded, exclusions(own, start_s, end_s), raw)


def exclusions(masks: Iterable[Mask], start_s: Fraction, end_s: Fraction) -> list[Exclusion]:
    """For the windows of this span."""
    return [
        Exclusion(
            mask.site,
            np.array(list(mask.span.pieces_s(start_s - _MARGIN_S, end_s + _MARGIN_S)), float),
            tuple(CHANNELS.index(channel) for channel in mask.channels or CHANNELS),
        )
        for mask in masks
    ]


def config_digest(config: Config, site: str, end: datetime) -> str:
    """It changes with each key that bears on how the site's windows up to `end` are estimated."""
    schedule = {"every_s", "intervals_s", "buffer_windows"}
    keys = {
        "estimate": config.estimate.model_dump(exclude=schedule, exclude_defaults=True),
        "site": calibration(config.sites[site].summary, end),
        "remotes": [(name, _as_remote(config.sites[name], end)) for name in config.remotes[site]],
    }
    return f"crc32 {zlib.crc32(json.dumps(keys, sort_keys=True).encode()):08x}"


def calibration(summary: dict[str, Any], end: datetime) -> dict[str, Any]:
    """What bears on estimates up to `end`, of a site's summary."""
    channels = {}
    for name, table in summary.get("channels", {}).items():
        changes = [change for change in table.get("changes", ()) if moment(change["at"]) < end]
        keys = {key: value for key, value in table.items() if key != "changes"}
        if keys or changes:
            channels[name] = keys | {"changes": changes}
    return {key: summary[key] for key in summary.keys() - _NO_EFFECT} | {"channels": channels}


def _as_remote(site: Site, end: datetime) -> dict[str, Any]:
    keys = calibration(site.summary, end)
    return {key: keys[key] for key in keys.keys() - _NO_EFFECT_AT_A_REMOTE}

"""`magnetics_from`: a site with only dipoles takes hx and hy from another."""

from collections.abc import Mapping
from typing import Any

from mtwatch.config.site import Site
from mtwatch.config.table import hint
from mtwatch.model.errors import quoted
from mtwatch.model.timebase import describe_rate

BORROWED = ("hx", "hy")


def with_borrowed_calibration(sites: Mapping[str, Site]) -> dict[str, Site]:
    """A borrower's hx and hy are set up as its lender's are."""
    found = dict(sites)
    for name, site in sites.items():
        _check(sites, name)
        if site.magnetics_from is not None:
            keys = site.model_dump(exclude_unset=True)
            lent = _lent_channels(sites[site.magnetics_from], site.declination_deg)
            own = {
                key: table for key, table in keys.get("channels", {}).items() if key not in BORROWED
            }
            found[name] = Site.model_validate(keys | {"channels": own | lent})
    return found


def _lent_channels(lender: Site, declination_deg: float) -> dict[str, Any]:
    tables = lender.model_dump(exclude_unset=True).get("channels", {})
    lent = {name: tables[name] for name in BORROWED if name in tables}
    if turn_deg := lender.declination_deg - declination_deg:
        for name, usual_deg in zip(BORROWED, (0.0, 90.0), strict=True):
            table = lent.setdefault(name, {})
            table.setdefault("azimuth_deg", usual_deg)
            for setup in (table, *table.get("changes", ())):
                if "azimuth_deg" in setup:
                    setup["azimuth_deg"] = (setup["azimuth_deg"] + turn_deg) % 360
    return lent


def _check(sites: Mapping[str, Site], name: str) -> None:
    site, lender = sites[name], sites[name].magnetics_from
    for remote in site.remotes or ():
        if remote == lender or (remote in sites and sites[remote].magnetics_from):
            raise ValueError(
                f"sites.{name}.remotes: {remote} has no magnetic field apart from "
                f"{'the one that this site borrows' if remote == lender else 'a borrowed one'}; "
                "name another"
            )
    if lender is None:
        return
    place = f"sites.{name}.magnetics_from"
    if lender not in sites:
        raise ValueError(f"{place}: {quoted(lender)} is not a site; {hint(lender, list(sites))}")
    if sites[lender].magnetics_from is not None:
        raise ValueError(f"{place}: {lender} borrows its field too; name a site that records it")
    for rate_hz in set(site.rates_hz) - set(sites[lender].rates_hz):
        raise ValueError(
            f"{place}: {lender} does not record at {describe_rate(rate_hz)}; name a site that does"
        )

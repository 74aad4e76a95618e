"""What the demo shows: the stored estimates beside the earth that the simulator used."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from rich.console import Group
from rich.live import Live

from mtwatch.cli.output import results, table
from mtwatch.db.archive import holdings
from mtwatch.db.estimates import best_sounding
from mtwatch.db.flags import list_flags
from mtwatch.db.store import Store
from mtwatch.kernels import tensors
from mtwatch.model.arrays import Complexes
from mtwatch.model.sounding import Sounding
from mtwatch.model.timebase import describe_duration
from mtwatch.simulator import Survey

PERIODS_S = (8, 16, 32, 64, 128, 256, 512, 1024)
_SITE_HEADINGS = ("site", ">recorded", ">flagged", ">replaced", ">off the truth", ">reaches")
_CURVE_HEADINGS = (">period s", ">rho xy, ohm m", ">truth", ">phase xy", ">truth")


class View:
    """Redrawn in place on a terminal; elsewhere a line at each change, and the tables last."""

    def __init__(self, store: Store, survey: Survey) -> None:
        self.store, self._survey, self.footer = store, survey, ""
        self._live = Live(console=results, auto_refresh=False)
        self._soundings: list[Sounding] = []
        self._said = ""

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        results.line()

    def show(self) -> bool:
        """Whether there is an estimate to show."""
        with self.store.reading() as transaction:
            found = (best_sounding(transaction, site) for site in self._survey.values)
            self._soundings = [each for each in found if each and np.isfinite(each.z).any()]
            flags = list(list_flags(transaction, list(self._survey.values)))
        if not self._soundings:
            return False
        rows = []
        for sounding in self._soundings:
            replaced = [flag["replaced"] for flag in flags if flag["site"] == sounding.site]
            recorded = describe_duration((sounding.end - sounding.start).total_seconds())
            rows.append(
                (sounding.site, recorded, len(replaced), sum(replaced), *self._score(sounding))
            )
        first = self._soundings[0]
        curve = table(_CURVE_HEADINGS, self._curve(first), f"{first.site} against its known earth")
        self._live.update(Group(table(_SITE_HEADINGS, rows), curve, self.footer), refresh=True)
        line = "{} after {}: {} flagged, {} replaced, {} off the truth, out to {}".format(*rows[0])
        if not results.is_terminal and line != self._said:
            results.print(line, soft_wrap=True)
            self._said = line
        return True

    def has_archived(self, samples: int) -> bool:
        with self.store.reading() as transaction:
            stops = [holding.stop for holding in holdings(transaction).values()]
        return min(stops) >= self._survey.first + samples

    def plot(self, path: Path) -> Path | None:
        from mtwatch.plots.sounding import plot_soundings

        if not self._soundings:
            return None
        period_s, earths = np.geomspace(2, 20_000, 120), self._survey.earths.items()
        truth = {site: (period_s, earth.impedance(period_s)) for site, earth in earths}
        plot_soundings(self._soundings, path, truth)
        return path

    def _truth(self, sounding: Sounding) -> Complexes:
        return self._survey.earths[sounding.site].impedance(sounding.period_s)

    def _score(self, sounding: Sounding) -> tuple[str, str]:
        """The median misfit of Z over the periods that have a value, and the longest of them."""
        truth = self._truth(sounding)
        misfit = np.linalg.norm(sounding.z - truth, axis=(1, 2)) / np.linalg.norm(
            truth, axis=(1, 2)
        )
        known = np.isfinite(misfit)
        if not known.any():
            return "-", "-"
        return f"{100 * np.median(misfit[known]):.1f} %", f"{sounding.period_s[known][-1]:.0f} s"

    def _curve(self, sounding: Sounding) -> Iterator[Sequence[object]]:
        period_s, errors = sounding.period_s, sounding.z_err
        both = sounding.z, self._truth(sounding)
        rho, true_rho = (tensors.apparent_resistivity(z, errors, period_s) for z in both)
        phase, true_phase = (tensors.phase(z, errors) for z in both)
        for n in np.unique(np.abs(np.log(period_s[:, None] / PERIODS_S)).argmin(axis=0)):
            xy = n, 0, 1
            known = np.isfinite(rho.ohm_m[xy])
            yield (
                f"{period_s[n]:.0f}",
                f"{rho.ohm_m[xy]:.1f} ±{rho.err_ohm_m[xy]:4.1f}" if known else None,
                f"{true_rho.ohm_m[xy]:.1f}",
                f"{phase.deg[xy]:.1f} ±{phase.err_deg[xy]:4.1f}" if known else None,
                f"{true_phase.deg[xy]:.1f}",
            )

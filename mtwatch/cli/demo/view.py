"""What the demo shows: the alerts, and the stored estimates beside the simulated earth."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from rich.console import Group
from rich.live import Live

from mtwatch.cli.demo.story import NOISY_SITE
from mtwatch.cli.output import results, table
from mtwatch.db.alerts import list_alerts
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
        self._told: dict[int, str] = {}  # the state of each alert

    def __enter__(self) -> Self:
        self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        results.line()

    def show(self) -> None:
        with self.store.reading() as transaction:
            found = (best_sounding(transaction, site) for site in self._survey.values)
            self._soundings = [each for each in found if each and np.isfinite(each.z).any()]
            flags = list(list_flags(transaction, list(self._survey.values)))
            alerts = list_alerts(transaction)
        self._tell_news(alerts)
        if not self._soundings:
            return
        rows = []
        for sounding in self._soundings:
            replaced = [flag["replaced"] for flag in flags if flag["site"] == sounding.site]
            recorded = describe_duration((sounding.end - sounding.start).total_seconds())
            rows.append(
                (sounding.site, recorded, len(replaced), sum(replaced), *self._score(sounding))
            )
        shown = max(self._soundings, key=lambda sounding: sounding.site == NOISY_SITE)
        curve = table(_CURVE_HEADINGS, self._curve(shown), f"{shown.site} against its known earth")
        self._live.update(Group(table(_SITE_HEADINGS, rows), curve, self.footer), refresh=True)
        misfits = ", ".join(f"{row[0]} {row[4]}" for row in rows)
        line = f"After {rows[0][1]}, Z is off the truth by: {misfits}"
        if not results.is_terminal and line != self._said:
            results.print(line, soft_wrap=True)
            self._said = line

    def tell(self, news: str) -> None:
        results.print(f"\n{news}\n", style="bold")

    def open_alerts(self, kind: str) -> list[dict[str, Any]]:
        with self.store.reading() as transaction:
            return [a for a in list_alerts(transaction, open_only=True) if a["kind"] == kind]

    def has_estimated(self, samples: int) -> bool:
        with self.store.reading() as transaction:
            found = [best_sounding(transaction, site) for site in self._survey.values]
        end_s = self._survey.first + samples
        return all(each and each.end.timestamp() >= end_s for each in found)

    def plot(self, path: Path) -> Path | None:
        from mtwatch.plots.sounding import plot_soundings

        if not self._soundings:
            return None
        period_s, earths = np.geomspace(2, 20_000, 120), self._survey.earths.items()
        truth = {site: (period_s, earth.impedance(period_s)) for site, earth in earths}
        plot_soundings(self._soundings, path, truth)
        return path

    def _tell_news(self, alerts: list[dict[str, Any]]) -> None:
        for alert in sorted(alerts, key=lambda alert: alert["fired_at"]):
            if alert["id"] not in self._told:
                self.tell(f"Alert {alert['kind']}. {alert['message']}")
            if alert["state"] == "resolved" != self._told.get(alert["id"]):
                self.tell(f"The {alert['kind']} alert at {alert['site']} is over.")
            self._told[alert["id"]] = alert["state"]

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

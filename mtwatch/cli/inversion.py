"""The work of `mtwatch invert`: gather the impedances, choose the back end, and report."""

import math
import shlex
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mtwatch.cli.options import open_for_reading, read_config
from mtwatch.cli.output import print_json, print_table, remarks
from mtwatch.cli.spans import present_config
from mtwatch.config.inversion import Inversion
from mtwatch.config.table import hint
from mtwatch.formats.transfer_functions.reader import read_impedance
from mtwatch.inversion.external_program import invert_with_program
from mtwatch.inversion.impedance import Impedance
from mtwatch.inversion.joint import gather
from mtwatch.inversion.models import SiteModel, invert_site
from mtwatch.inversion.profile import invert_profile
from mtwatch.model.errors import ConfigError, InputError, quoted
from mtwatch.model.sounding import Sounding
from mtwatch.model.spans import ALWAYS, Span


@dataclass(frozen=True)
class Request:
    files: Sequence[Path]
    sites: Sequence[str]
    response: str | None
    error_floor: float | None
    cull: bool
    interval_s: int | None
    span: Span
    profile: bool
    strike_deg: float | None
    program: str | None
    plot: Path | None
    config: Path | None
    database: str | None
    json: bool

    def __post_init__(self) -> None:
        has_program = self.program is not None
        in_2d = self.profile or self.strike_deg is not None
        if self.interval_s is not None and (self.files or in_2d or has_program):
            raise ConfigError("--interval is for the built-in 1-D inversion of stored estimates")
        if self.files and self.span != ALWAYS:
            raise ConfigError("--since, --until and --daily are for stored samples, not for files")
        if self.interval_s is not None and self.span.daily:
            raise ConfigError("--daily makes one estimate afresh; it is not for --interval")
        if self.files and self.database:
            raise ConfigError("give files or --db, not both")
        if self.profile and has_program:
            raise ConfigError("give --profile or --program; with --strike a program gets TE and TM")
        if self.strike_deg is not None and not (self.profile or has_program):
            raise ConfigError("--strike needs --profile or --program")
        if self.strike_deg is not None and not math.isfinite(self.strike_deg):
            raise ConfigError("--strike must be in degrees clockwise from north")
        if self.response and in_2d:
            raise ConfigError("--response is for 1-D; a profile uses TE and TM")
        if self.error_floor is not None and not 0.0001 <= self.error_floor <= 0.5:
            raise ConfigError("--error-floor is a share of Z, from 0.0001 to 0.5; 5 % is 0.05")

    def settings(self, usual: Inversion) -> Inversion:
        given = {"response": self.response, "error_floor": self.error_floor}
        usual = read_config(self.config).inversion if self.config else usual
        return usual.model_copy(update={key: value for key, value in given.items() if value})


def run(request: Request) -> None:
    """One site that is refused does not stop the others; it is an error only if all are."""
    refused: dict[str, str] = {}
    if request.files:
        impedances, settings = _from_files(request, refused), request.settings(Inversion())
    else:
        stored, usual = _from_store(request)
        settings = request.settings(usual)
        if request.interval_s is not None:
            return _invert_history(request, stored, settings)
        refused = {site: "it has no estimate yet" for site, found in stored.items() if not found}
        impedances = [Impedance.of(found[0]) for found in stored.values() if found]
    _need_some(impedances, refused)

    extra: dict[str, object] = {}
    if request.profile:
        profile = invert_profile(impedances, request.strike_deg, settings.error_floor, request.cull)
        models, extra = profile.models, {"profile": profile.document()}
        refused |= profile.refused
    elif request.program is not None:
        responses = [settings.response] if request.strike_deg is None else ["te", "tm"]
        survey = gather(impedances, responses, settings.error_floor, request.strike_deg)
        models = invert_with_program(_words(request.program), survey, request.cull)
        refused |= survey.refused
    else:
        models = list(_invert_each(impedances, settings, request.cull, refused))
    _need_some(models, refused)

    if request.plot:
        from mtwatch.plots.inversion import plot_models, plot_profile

        if request.profile:
            plot_profile(profile, request.plot)
        else:
            plot_models(models, request.plot)
    if request.json:
        sites = {model.site: model.document() for model in models}
        print_json({"sites": sites, "refused": refused} | extra)
    else:
        _print_models(models)
    for model in models:
        for warning in model.warnings:
            remarks.print(f"{model.site}: {warning}")
    _print_refusals(refused)
    return None


def _need_some(found: Sequence[object], refused: Mapping[str, str]) -> None:
    if not found:
        raise InputError("; ".join(f"{name}: {cause}" for name, cause in refused.items()))


def _print_refusals(refused: Mapping[str, str]) -> None:
    for name, cause in refused.items():
        remarks.print(f"{name} is not inverted: {cause}")


def _words(program: str) -> list[str]:
    try:
        words = shlex.split(program)
    except ValueError as error:
        raise ConfigError(f"--program {quoted(program)}: {error}") from None
    if not words:
        raise ConfigError("--program is empty; give a command")
    return words


def _chosen(wanted: Sequence[str], known: Sequence[str]) -> Sequence[str]:
    for site in wanted:
        if site not in known:
            raise ConfigError(f"{quoted(site)} is not a site; {hint(site, list(known))}")
    return wanted or known


def _from_files(request: Request, refused: dict[str, str]) -> list[Impedance]:
    found: dict[str, Impedance] = {}
    for path in dict.fromkeys(request.files):
        try:
            impedance = read_impedance(path)
        except InputError as error:
            refused[str(path)] = str(error)
            continue
        if impedance.site in found:
            warning = f"another file is also of {impedance.site}, so this one goes by its path"
            impedance = replace(impedance, site=str(path)).warn(warning)
        found[impedance.site] = impedance
    _need_some(list(found), refused)
    return [found[site] for site in dict.fromkeys(_chosen(request.sites, list(found)))]


def _from_store(request: Request) -> tuple[dict[str, list[Sounding]], Inversion]:
    """Each site's best estimate, or its newest interval estimates; and the stored settings."""
    from mtwatch.db import estimates, key_values
    from mtwatch.db.earth_models import MOST_MODELS
    from mtwatch.db.status import known_sites
    from mtwatch.jobs.soundings import Present, present_soundings, require_some, warn_if_out_of_date

    present, span = present_config(request.config, request.database), request.span
    with open_for_reading(request.config, request.database) as store, store.reading() as reading:
        config = key_values.stored_config(reading)
        sites = _chosen(request.sites, sorted(config.sites))
        if request.interval_s is None:
            known = [site for site in sites if site in known_sites(reading)]
            best = dict.fromkeys(sites) | present_soundings(store, known, span, present)
            best = {site: best[site] for site in sites}
            require_some(best, span)
            warn_if_out_of_date(best.values())
            return {site: [one] if one else [] for site, one in best.items()}, config.inversion
        lengths_s = estimates.interval_lengths_s(reading, sites)
        if request.interval_s not in lengths_s:
            held = f"use {' or '.join(map(str, lengths_s))}" if lengths_s else "none has ended yet"
            raise ConfigError(f"there are no estimates of {request.interval_s} s intervals; {held}")
        found, marked = {}, Present(reading, present).marked
        for site in sites:
            every = estimates.soundings(reading, site, request.interval_s, span.since, span.until)
            found[site] = list(marked(deque(every, MOST_MODELS)))
            warn_if_out_of_date(found[site])
        return found, config.inversion


def _invert_each(
    impedances: Sequence[Impedance], settings: Inversion, cull: bool, refused: dict[str, str]
) -> Iterator[SiteModel]:
    for impedance in impedances:
        try:
            yield invert_site(impedance, settings.response, settings.error_floor, cull)
        except InputError as error:
            refused[impedance.site] = str(error)


def _invert_history(
    request: Request, stored: Mapping[str, Sequence[Sounding]], settings: Inversion
) -> None:
    causes = dict.fromkeys(stored, "it has no estimate of this interval")
    history: dict[str, list[tuple[Sounding, SiteModel]]] = {}
    for site, soundings in stored.items():
        for sounding in soundings:
            for model in _invert_each([Impedance.of(sounding)], settings, request.cull, causes):
                history.setdefault(site, []).append((sounding, model))
    refused = {site: cause for site, cause in causes.items() if site not in history}
    _need_some(list(history), refused)
    if request.plot:
        from mtwatch.plots.inversion import plot_history

        spans = {
            site: [(s.start, s.end, m.layers) for s, m in rows] for site, rows in history.items()
        }
        plot_history(spans, request.plot)
    if request.json:
        sites = {
            site: {"history": [{"start": s.start, "end": s.end} | m.document() for s, m in rows]}
            for site, rows in history.items()
        }
        print_json({"sites": sites, "refused": refused})
    else:
        pairs = [pair for rows in history.values() for pair in rows]
        rows = [[f"{sounding.start:%Y-%m-%d %H:%M}", *_summary(model)] for sounding, model in pairs]
        print_table(("From (UTC)", *_SUMMARY), rows)
    _print_refusals(refused)


_SUMMARY = ("Site", ">RMS at first", ">RMS", ">Culled", ">Sees to (m)")


def _summary(model: SiteModel) -> list[Any]:
    fit, seen_m = model.fit, model.layers.investigation_depth_m
    rms = [f"{value:.2f}" if math.isfinite(value) else None for value in (fit.first_rms, fit.rms)]
    return [model.site, *rms, f"{fit.culled.sum()} of {len(fit.data)}", _rounded(seen_m)]


def _rounded(value: float | None) -> str | None:
    return None if value is None else f"{float(f'{value:.3g}'):,.10g}"


def _print_models(models: Sequence[SiteModel]) -> None:
    for model in models:
        layers, seen_m = model.layers, model.layers.investigation_depth_m
        rows = [
            [_rounded(top_m), _rounded(ohm_m)]
            for top_m, ohm_m in zip(layers.depth_m, layers.resistivity_ohm_m, strict=True)
            if seen_m is None or top_m <= seen_m
        ]
        if rows:
            print_table((">Top (m)", ">Resistivity (ohm m)"), rows, model.site)
    culled = [", ".join(f"{name} at {at_s:.4g} s" for at_s, name in m.culled) for m in models]
    rows = [[*_summary(model), which] for model, which in zip(models, culled, strict=True)]
    print_table((*_SUMMARY, "Culled points"), rows)

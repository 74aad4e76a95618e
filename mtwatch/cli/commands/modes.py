"""`mtwatch modes`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.options import ConfigOption, DatabaseOption, JsonOption, open_for_reading

if TYPE_CHECKING:
    from mtwatch.estimation.modes.results import ArrayModes

PANEL = "Read"


def command(
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the spectrum, noise and mode maps.")
    ] = None,
    period: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="The period of the maps and of the table of noise."),
    ] = None,
    config: ConfigOption = None,
    db: DatabaseOption = None,
    json: JsonOption = False,
) -> None:
    """The modes of the array: two for a plane wave, more with coherent noise."""
    import math

    from mtwatch.cli.output import print_json, remarks
    from mtwatch.engine.site_arrays import take_arrays
    from mtwatch.jobs.stored_engine import stored_engine
    from mtwatch.model.errors import ConfigError

    if period is not None and not 0 < period < math.inf:
        raise ConfigError(f"--period is {period}; give a number of seconds above 0")
    with open_for_reading(config, db) as store:
        engine = stored_engine(store)
    arrays = take_arrays(engine)
    found = [modes for array in arrays if (modes := array.modes())]
    if not found:
        cause = "two sites with data"
        if arrays:
            cause = "two sites that record the same field at the same time, and for long enough"
        if plot:
            raise ConfigError(f"there are no modes to plot: they need {cause}")
        remarks.print(f"There are no modes: they need {cause}.")
    if plot:
        from mtwatch.plots.modes import plot_modes

        sites = engine.config.sites.items()
        plot_modes(found, {name: (s.latitude, s.longitude) for name, s in sites}, period, plot)
    if json:
        documents = [modes.document() for modes in found]
        bands = sorted((band for d in documents for band in d["modes"]), key=lambda b: b["period"])
        print_json({"modes": bands, "verdicts": [v for d in documents for v in d["verdicts"]]})
    else:
        for modes in found:
            _print(modes, period)


def _print(modes: "ArrayModes", period_s: float | None) -> None:
    from mtwatch.cli.output import print_table, results
    from mtwatch.estimation.modes.results import can_judge, verdicts
    from mtwatch.model.samples import CHANNELS

    rows = []
    for band in modes.bands:
        powers = [f"{power:.1f}" for power in band.eigenvalues[:4]] + [None] * 4
        third = {
            "coherent_noise": f"noise at {', '.join(band.carriers)}",
            "source_field": "not a plane wave",
        }.get(band.kind or "", "")
        rows.append([f"{band.period_s:.4g}", band.windows, *powers[:4], third])
    headings = (">Period (s)", ">Windows", ">Mode 1", ">Mode 2", ">Mode 3", ">Mode 4", "Third mode")
    print_table(headings, rows, "Power of each mode over the noise")

    band = modes.near(period_s)
    cells = {name: f"{share:.1%}" for name, share in zip(band.channels, band.noise, strict=True)}
    cells |= {name: reason.partition(" with ")[0] for name, reason in band.set_aside.items()}
    rows = [[site, *(cells[f"{site}.{name}"] for name in CHANNELS)] for site in modes.sites]
    title = f"Noise over amplitude at {band.period_s:.4g} s"
    print_table(("Site", *(f">{name}" for name in CHANNELS)), rows, title)

    messages = [verdict.message for verdict in verdicts(modes.bands)]
    quiet = (
        "no strong third mode" if can_judge(modes.bands) else "too few data to judge a third mode"
    )
    for message in messages or [quiet]:
        results.print(f"{message[0].upper()}{message[1:]}.", soft_wrap=True)

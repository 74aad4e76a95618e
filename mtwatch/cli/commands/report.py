"""`mtwatch report`"""

from pathlib import Path
from typing import Annotated

import typer

from mtwatch.cli.options import (
    ConfigOption,
    DatabaseOption,
    SitesArgument,
    open_for_reading,
    read_config_if_any,
)

PANEL = "Read"


def command(
    sites: SitesArgument = None,
    config: ConfigOption = None,
    database: DatabaseOption = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path(
        "mtwatch-report.html"
    ),
) -> None:
    """Write the web page as one HTML file, for the field log."""
    from mtwatch.cli.logs import start_logging
    from mtwatch.cli.output import progress, remarks, results
    from mtwatch.formats.output_files import replacing
    from mtwatch.model.errors import ConfigError, quoted
    from mtwatch.web.documents import Documents
    from mtwatch.web.report import MOST_SITES, report

    if out.suffix.lower() not in (".html", ".htm"):
        raise ConfigError(f"--out: {quoted(str(out), 200)} must be a file that ends in .html")
    start_logging()
    loaded = read_config_if_any(config, database)
    with open_for_reading(config, database) as store, replacing(out) as file:
        answers = Documents(store, loaded.readiness if loaded else None)
        array = answers.array()
        known = [row["site"] for row in array["sites"]]
        wanted = list(dict.fromkeys(sites or known))
        if unknown := [site for site in wanted if site not in known]:
            there = ", ".join(known[:20]) or "none"
            raise ConfigError(f"{quoted(unknown[0])} is not a site; there are {there}")
        if len(wanted) > MOST_SITES:
            if sites:
                raise ConfigError(f"a report has room for {MOST_SITES} sites; name fewer")
            remarks.print(
                f"Only the array is shown; name up to {MOST_SITES} sites for their pages."
            )
            wanted = []
        with progress("Drawing") as advance:
            file.write(report(answers, array, wanted, advance).encode())
    results.print(out, soft_wrap=True)

"""The config of a site, which goes beside its series in CSV or miniSEED, as they cannot hold it."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mtwatch.config import Site
from mtwatch.config.load import LARGEST_CONFIG_BYTES
from mtwatch.formats.output_files import Folder, replacing
from mtwatch.formats.toml_text import toml_lines
from mtwatch.model.errors import InputError
from mtwatch.model.text import read_text

_SIGNATURE = "# How the series beside this file was recorded. `mtwatch init` reads it."
_SERIES_NAME = re.compile(r"([\w-]+\.(?:raw|cleaned|mt|noise))\.")


@dataclass(frozen=True)
class ExportedSite:
    name: str
    table: dict[str, Any]
    site: Site


def write_exported_site(name: str, label: str, site: Site, out: Folder) -> None:
    table = site.model_dump(mode="json", exclude_unset=True, exclude={"sources", "daemon"})
    lines = [_SIGNATURE, f"[sites.{name}]", *toml_lines(table)]
    with replacing(out.place(f"{name}.{label}.toml", _SIGNATURE)) as file:
        file.write("\n".join([*lines, ""]).encode())


def exported_site_path(series: Path) -> Path | None:
    match = _SERIES_NAME.match(series.name)
    return path if match and (path := series.with_name(f"{match[1]}.toml")).is_file() else None


def read_exported_site(path: Path) -> ExportedSite | None:
    text = read_text(path, LARGEST_CONFIG_BYTES)
    if not text.startswith(_SIGNATURE):
        return None
    try:
        ((name, table),) = tomllib.loads(text)["sites"].items()
        return ExportedSite(name, table, Site.model_validate(table))
    except (ValueError, KeyError, AttributeError, ValidationError):
        raise InputError(
            f"{path.name} beside it is damaged; export again, or remove that"
        ) from None

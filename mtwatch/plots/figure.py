"""Saving of figures."""

from pathlib import Path

from matplotlib.figure import Figure

from mtwatch.formats.output_files import replacing
from mtwatch.model.errors import ConfigError, quoted

SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def save(figure: Figure, path: Path) -> None:
    """Write the figure whole or not at all, in the format that the suffix names."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ConfigError(
            f"cannot tell a plot format from the name {quoted(path.name)}; "
            f"end it with one of {', '.join(SUFFIXES)}"
        )
    with replacing(path) as file:
        figure.savefig(file, format=suffix[1:], dpi=130)

"""A `response` that names a file, which is recognised by its content."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Self
from xml.etree import ElementTree

from pydantic import Field, model_validator

from mtwatch.config.responses import metronix, phoenix, zonge
from mtwatch.config.responses.curve import Curve
from mtwatch.config.responses.stationxml import Epoch, read_epochs
from mtwatch.config.responses.tables import Column, check_columns, numbered_lines, read_table
from mtwatch.config.table import Positive, Rate, Table
from mtwatch.model.errors import InputError, quoted
from mtwatch.model.text import read_text

LARGEST_RESPONSE_BYTES = 64_000_000


class ResponseFile(Table):
    file: str
    rates: list[Rate] = []
    units: str | None = None
    columns: Annotated[list[Column], Field(max_length=32)] | None = None
    chopper: metronix.Chopper | None = None
    extend_to_hz: Annotated[Positive, Field(ge=1e-9)] | None = None
    code: str | None = None
    lowpass_hz: Positive | None = None

    @model_validator(mode="after")
    def _check_columns(self) -> Self:
        if self.columns is not None:
            check_columns(self.columns)
        return self

    def read(self, folder: Path, channel: str, rates_hz: Sequence[Fraction]) -> list[Epoch]:
        """A ValueError names the file."""
        path = folder / self.file
        try:
            content = content_of(path)
            if not isinstance(content, str) and content.tag == "FDSNStationXML":
                self._only("StationXML", "code")
                return read_epochs(content, channel, self.code, rates_hz)
            keys = self._curve(content, channel).as_filter(self.units, self.extend_to_hz)
        except InputError as error:
            raise ValueError(str(error)) from None
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        extended = f", extended to {self.extend_to_hz:g} Hz" if self.extend_to_hz else ""
        keys |= {"name": path.name[:200] + extended} | ({"rates": self.rates} if self.rates else {})
        return [Epoch([keys])]

    def _curve(self, content: str | ElementTree.Element, channel: str) -> Curve:
        if isinstance(content, str) and phoenix.is_calibration(content):
            self._only(
                "a Phoenix calibration", "rates", "units", "extend_to_hz", "code", "lowpass_hz"
            )
            return phoenix.read_calibration(content, self.code, self.lowpass_hz)
        if isinstance(content, str) and zonge.is_antenna_file(content):
            self._only("Zonge's table of coils", "rates", "units", "extend_to_hz", "code")
            return zonge.read_antenna_file(numbered_lines(content), self.code)
        is_text = isinstance(content, str) and not content.lstrip().startswith("{")
        lines = numbered_lines(str(content)) if is_text else []
        if is_text and not metronix.has_sections(lines):
            self._only("a plain table", "rates", "units", "extend_to_hz", "columns")
            return read_table(lines, self.columns)
        if not isinstance(content, str) and content.tag != "measurement":
            raise ValueError("its XML is neither StationXML nor a Metronix measurement's")
        self._only("a Metronix file", "rates", "units", "extend_to_hz", "chopper")
        if is_text:
            return metronix.read_text_file(lines, self.chopper)
        if isinstance(content, str):
            return metronix.read_json(content, self.chopper)
        return metronix.read_measurement(content, channel, self.chopper)

    def _only(self, kind: str, *keys: str) -> None:
        for key in sorted(self.model_fields_set - {"file", *keys}):
            raise ValueError(f"it is {kind}, for which {key} has no meaning; remove that key")


def content_of(path: Path) -> str | ElementTree.Element:
    """Text, or XML without its namespaces."""
    return _content(path, path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=2)  # one file may serve every channel of a survey
def _content(path: Path, _changed_ns: int) -> str | ElementTree.Element:
    text = read_text(path, LARGEST_RESPONSE_BYTES)
    if not text.strip():
        raise ValueError("it is empty; save it again")
    if not text.lstrip().startswith("<"):
        return text
    if "<!ENTITY" in text:
        raise ValueError("its XML defines entities, which no response needs; remove them")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is not valid XML: {quoted(str(error), 100)}; correct it") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root

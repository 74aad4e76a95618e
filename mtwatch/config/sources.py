"""`[[sites.NAME.sources]]`: topics and files that feed a site, and how to read them."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from mtwatch.config.channel import ChannelName
from mtwatch.config.table import Name, Table, moment
from mtwatch.model.spans import ALWAYS, Span


def _topic(value: str) -> str:
    levels = value.split("/")
    misplaced = any(len(level) > 1 and ("+" in level or "#" in level) for level in levels)
    if not value or not value.isprintable() or misplaced or "#" in levels[:-1]:
        raise ValueError("not an MQTT topic; + must fill a whole level, and # the last one")
    return value


DateOrder = Literal["dmy", "mdy", "ymd"]
Label = Annotated[str, Field(max_length=256)]
Moment = Annotated[datetime, BeforeValidator(moment)]


class Source(Table):
    # Which data is meant.
    topic: Annotated[Label, AfterValidator(_topic)] | None = None
    files: Label | None = None
    station: Label | None = None
    since: Moment | None = None
    until: Moment | None = None
    # How to read it.
    format: Literal["json", "mseed", "martas", "impf"] | None = None
    channels: dict[ChannelName, Label] = {}
    housekeeping: dict[Name, Label] = {}
    missing_values: Annotated[list[float], Field(max_length=16)] = []
    header: Annotated[str, Field(max_length=4096)] | None = None
    start: Moment | None = None  # of a table without times
    angle_unit: Literal["degrees", "minutes"] | None = None
    date_order: DateOrder | None = None
    decimal_mark: Literal[".", ","] | None = None
    utc_offset_h: Annotated[float, Field(ge=-14, le=14)] | None = None

    @property
    def span(self) -> Span:
        return Span(self.since, self.until)

    @property
    def names_a_logger(self) -> bool:
        """If not, it only says how to read the site's files."""
        return any(key is not None for key in (self.topic, self.files, self.station))

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.span.start_s >= self.span.end_s:
            raise ValueError("since must be before until")
        if self.span != ALWAYS and not self.names_a_logger:
            raise ValueError("dates need a topic, files or station; or give them to the site")
        return self

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if self.topic is None:
            if self.format is not None:
                raise ValueError("format needs a topic; files are recognised by their content")
        elif self.files is not None:
            raise ValueError("give topic or files, not both; a site may have a source for each")
        for key in ("date_order", "decimal_mark", "utc_offset_h", "start"):
            if self.topic is not None and getattr(self, key) is not None:
                raise ValueError(f"{key} is for text files, not for a topic; remove it")
        if self.format == "martas" and (self.topic or "").endswith(("#", "/data", "/meta")):
            raise ValueError("write a MARTAS topic as STATION/SENSOR, without /data or /#")
        if self.angle_unit is not None and self.format != "impf":
            raise ValueError('angle_unit is only for format = "impf"; add that, or remove it')
        if self.header is not None and self.topic is not None and self.format != "martas":
            raise ValueError('header is only for text files and format = "martas"; remove it')
        names = [name.casefold() for name in self.channels.values() if name]
        if len(set(names)) < len(names):
            raise ValueError("channels gives one name to two channels; give each its own")
        return self

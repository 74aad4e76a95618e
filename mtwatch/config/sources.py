"""`[[sites.NAME.sources]]`: topics and files that feed a site."""

from mtwatch.config.table import Table


class Source(Table):
    topic: str | None = None

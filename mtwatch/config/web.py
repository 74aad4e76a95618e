"""`[web]` and `[readiness]`"""

from mtwatch.config.table import Table


class Web(Table):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: int = 8765


class Readiness(Table):
    pass

"""`[alerts]` and `[notices]`"""

from mtwatch.config.table import Table


class Alerts(Table):
    enabled: bool = True


class Notices(Table):
    """It may point to secrets, so it is never stored."""

"""`[broker]` and `[retention]`"""

from mtwatch.config.table import File, Positive, Table


class Broker(Table):
    url: str = "mqtt://127.0.0.1:1883"
    embedded: bool = False
    username: str | None = None
    password_env: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None


class Retention(Table):
    raw_days: Positive | None = None
    raw_gigabytes: Positive | None = None

"""`[broker]` and `[retention]`"""

from typing import Annotated, NamedTuple, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, model_validator

from mtwatch.config.secrets import read_secret
from mtwatch.config.table import File, Positive, Table
from mtwatch.model.errors import ConfigError


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def _address(url: str) -> Address:
    # The URL is never repeated in a message, in case it holds a password.
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError("not a broker's URL; write it like mqtt://127.0.0.1:1883") from None
    if "@" in url:
        raise ValueError("a URL may not hold a login; use broker.username and broker.password_env")
    if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.path.strip("/"):
        raise ValueError("not a broker's URL; write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS")
    tls = parts.scheme == "mqtts"
    return Address(parts.hostname, port or (8883 if tls else 1883), tls)


def _url(url: str) -> str:
    _address(url)
    return url


class Broker(Table):
    url: Annotated[str, AfterValidator(_url)] = "mqtt://127.0.0.1:1883"
    embedded: bool = False
    username: str | None = None
    password_env: str | None = None
    password_file: File | None = None
    ca_file: File | None = None
    cert_file: File | None = None
    key_file: File | None = None

    @model_validator(mode="after")
    def _check_login(self) -> Self:
        if self.password_env and self.password_file:
            raise ValueError("give password_env or password_file, not both")
        if (self.password_env or self.password_file) and not self.username:
            raise ValueError("a password needs a username; add one")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file; add it")
        return self

    @property
    def address(self) -> Address:
        return _address(self.url)

    def at(self, url: str) -> "Broker":
        """Another broker, named on the command line, with the same login."""
        try:
            return self.model_copy(update={"url": _url(url)})
        except ValueError as error:
            raise ConfigError(f"--broker: {error}") from None

    def password(self) -> str | None:
        return read_secret("broker.password", self.password_env, self.password_file)


class Retention(Table):
    raw_days: Positive | None = None
    raw_gigabytes: Positive | None = None

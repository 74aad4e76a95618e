"""`[web]` and `[readiness]`"""

from ipaddress import ip_address
from typing import Annotated, Self

from pydantic import Field, model_validator

from mtwatch.config.secrets import read_secret
from mtwatch.config.table import File, Positive, Table
from mtwatch.model.errors import ConfigError, quoted

SHORTEST_TOKEN = 16


def is_loopback(host: str) -> bool:
    """No name is looked up, since what one points to can change."""
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Web(Table):
    enabled: bool = True
    host: Annotated[str, Field(min_length=1, max_length=253)] = "127.0.0.1"
    port: Annotated[int, Field(ge=1, le=65535)] = 8765
    token_env: str | None = None
    token_file: File | None = None

    @model_validator(mode="after")
    def _check_token(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("give token_env or token_file, not both")
        return self

    @property
    def url(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"http://{host}:{self.port}/"

    def token(self) -> str | None:
        token = read_secret("web.token", self.token_env, self.token_file)
        if token is None and not is_loopback(self.host):
            raise ConfigError(
                f"web.host: {quoted(self.host)} is open to other machines, so the page needs a "
                "token; set web.token_file or web.token_env, or give `serve` a --token-file"
            )
        if token is not None and not _is_usable(token):
            raise ConfigError(
                f"the web token must be {SHORTEST_TOKEN} or more ASCII characters with no blank; "
                "`openssl rand -hex 16` makes one"
            )
        return token


def _is_usable(token: str) -> bool:
    return len(token) >= SHORTEST_TOKEN and all("!" <= character <= "~" for character in token)


class Readiness(Table):
    error: Annotated[float, Field(ge=0.001, le=1)] = 0.05
    shortest_period_s: Positive | None = None
    longest_period_s: Positive = 1000.0

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if (self.shortest_period_s or 0) > self.longest_period_s:
            raise ValueError("shortest_period_s must not be more than longest_period_s")
        return self

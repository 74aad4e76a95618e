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
    allow_writes: bool = False
    tls_cert_file: File | None = None
    tls_key_file: File | None = None

    @model_validator(mode="after")
    def _check_token(self) -> Self:
        if self.token_env and self.token_file:
            raise ValueError("give token_env or token_file, not both")
        return self

    @property
    def url(self) -> str:
        return self.url_at(self.host)

    def url_at(self, host: str) -> str:
        host = f"[{host}]" if ":" in host else host
        return f"{'https' if self.tls_cert_file else 'http'}://{host}:{self.port}/"

    def check_tls(self) -> None:
        """The certificate's file may hold the key too."""
        import ssl

        if self.tls_cert_file is None:
            if self.tls_key_file is not None:
                raise ConfigError("web.tls_key_file needs its certificate in web.tls_cert_file")
            return
        for path in filter(None, (self.tls_cert_file, self.tls_key_file)):
            try:
                path.open("rb").close()
            except OSError as error:
                raise ConfigError(f"web: {path} cannot be read: {error.strerror}") from None
        try:
            # With no password given, OpenSSL would ask the terminal for one.
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
                self.tls_cert_file, self.tls_key_file, password=""
            )
        except ssl.SSLError:
            raise ConfigError(
                f"web: {self.tls_cert_file} and its key must be a matching pair in PEM format, "
                "with no password on the key"
            ) from None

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

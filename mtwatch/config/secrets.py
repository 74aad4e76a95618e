"""Secrets come from the environment or from files, so the config itself holds none."""

import os
from pathlib import Path

from mtwatch.model.errors import ConfigError


def read_secret(key: str, variable: str | None, path: Path | None) -> str | None:
    """What the config's `key`_env or `key`_file points to; None if it has neither."""
    if variable is not None:
        if not os.environ.get(variable):
            # The name is not repeated: people put the secret itself there by mistake.
            raise ConfigError(f"{key}_env: the variable that it names is not set; set it")
        return os.environ[variable]
    if path is None:
        return None
    try:
        secret = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise ConfigError(f"{key}_file: cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError(f"{key}_file: {path} is not UTF-8 text; save it so") from None
    if not secret:
        raise ConfigError(f"{key}_file: {path} is empty; put the secret in it")
    return secret

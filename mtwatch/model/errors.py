"""Errors whose text is meant for the user: one line with the place, the cause and the cure."""


class MtwatchError(Exception):
    """The base of all; the command line prints it without a traceback."""


class ConfigError(MtwatchError):
    """The config or a command-line option is wrong."""


class InputError(MtwatchError):
    """A message or a file cannot be read as it stands."""


class StorageError(MtwatchError):
    """The database refused, or cannot be reached."""


class OwnedError(MtwatchError):
    """Another process owns a site that this one needs."""


class BrokerError(MtwatchError):
    """The MQTT broker refused, or cannot be reached."""


def quoted(value: object, limit: int = 40) -> str:
    """Foreign text, made short and printable for use inside a message."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return text if len(text) <= limit + 2 else text[:limit] + "..."

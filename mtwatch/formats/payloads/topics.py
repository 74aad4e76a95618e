"""MQTT topic filters."""

from collections.abc import Iterable


def covers(wide: str, narrow: str) -> bool:
    """Whether the filter `wide` matches the topic `narrow`, or all that such a filter would."""
    outer, inner = wide.split("/"), narrow.split("/")
    for place, level in enumerate(outer):
        if level == "#":
            return True
        if place == len(inner) or inner[place] == "#" or level not in ("+", inner[place]):
            return False
    return len(outer) == len(inner)


def has_wildcard(topic: str) -> bool:
    return "+" in topic or "#" in topic


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Brokers may deliver a message once for each filter that it matches."""
    unique = list(dict.fromkeys(filters))
    wide = [one for one in unique if has_wildcard(one)]
    return [one for one in unique if not any(w != one and covers(w, one) for w in wide)]

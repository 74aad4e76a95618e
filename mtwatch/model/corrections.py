"""What was removed from a site's record or put right in it; docs/despiking.md lists the keys."""

from itertools import groupby
from typing import Any, TypeAlias

from mtwatch.model.samples import CHANNELS

# Entries under "lines", "trains" and "clocks", as they are stored and shown in JSON.
Corrections: TypeAlias = dict[str, list[dict[str, Any]]]


def describe(corrections: Corrections) -> list[str]:
    """A sentence for each family of lines, each train of pulses and each remote's clock."""
    lines = sorted(corrections.get("lines", ()), key=_family)
    return [
        *(_lines(list(family)) for _, family in groupby(lines, _family)),
        *map(_train, corrections.get("trains", ())),
        *map(_clock, corrections.get("clocks", ())),
    ]


def _family(line: dict[str, Any]) -> tuple[float, float]:
    return line["sample_rate"], line["fundamental_hz"]


def _lines(family: list[dict[str, Any]]) -> str:
    base_hz, source = family[0]["fundamental_hz"], family[0]["source"]
    text = f"{base_hz:g} Hz" if base_hz >= 1 else f"a period of {1 / base_hz:.4g} s"
    text = f"{source} at {text}" if source else f"a line at {text}"
    if harmonics := sum(line["harmonic"] > 1 and not line["aliased"] for line in family):
        text += f", with {harmonics} harmonic{'s' * (harmonics > 1)}"
    if aliases := [f"{line['frequency_hz']:g}" for line in family if line["aliased"]]:
        text += f", aliased to {', '.join(aliases)} Hz"
    channels = [name for name in CHANNELS if any(name in line["channels"] for line in family)]
    strongest_db = max(line["prominence_db"] for line in family)
    return f"Notched {text}; it stands up to {strongest_db} dB out in {', '.join(channels)}."


def _train(train: dict[str, Any]) -> str:
    return (
        f"Subtracted {train['pulses']} pulses, {train['period_s']:g} s apart, "
        f"in {', '.join(train['channels'])}, from {train['start']} to {train['end']}."
    )


def _clock(clock: dict[str, Any]) -> str:
    offset_s, drift = clock["offset_s"], clock["drift_s_per_day"]
    return (
        f"At {clock['end']} the stamps of {clock['remote']} were {abs(offset_s):g} s "
        f"{'later' if offset_s > 0 else 'earlier'} than this site's"
        + (f", drifting by {drift:+g} s a day" if drift else "")
        + f". Its reference has been realigned since {clock['start']}."
    )

"""The demo's field work: three sites over a known earth, and what goes wrong at each."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from mtwatch.config import Site
from mtwatch.formats.recordings.writers import Trace, write_csv
from mtwatch.model.errors import ConfigError
from mtwatch.model.samples import CHANNELS, Packet
from mtwatch.simulator import Survey, simulate

POSITIONS = {"RIDGE": (-30.42, 136.71), "FARM": (-30.58, 136.93), "CREEK": (-30.31, 137.08)}
FAULTS = (
    "RIDGE has spikes and steps. At CREEK the crew has connected ex the wrong way round. At FARM "
    "a grounded pump will start, {pump_h:g} hours into the record."
)
NOISY_SITE, PUMP_FROM = "FARM", 0.625  # of the record
_FILES_START = datetime(2024, 3, 1, tzinfo=UTC)  # the guides name times in this record
_DECIMALS = 5


def describe(hours: int) -> str:
    return FAULTS.format(pump_h=hours * PUMP_FROM)


def record(hours: int, first: int, further_samples: int = 0) -> Survey:
    """At 1 Hz, so that `first` is also its start in seconds."""
    samples = hours * 3600 + further_samples
    survey = simulate(list(POSITIONS), samples, first=first, seed=7)
    for site, every_s in zip(POSITIONS, (3000, 5000, 8000), strict=True):
        survey.add_spikes(site, samples // every_s)
    survey.add_steps("RIDGE", samples // 10_000, channels=("ex", "ey"))
    survey.mix("CREEK", ["ex"], [[-1.0]])
    pumping = round(hours * 3600 * PUMP_FROM), samples
    survey.add_near_field(NOISY_SITE, 2.0, [pumping], direction_deg=40)
    for values in survey.values.values():
        values.round(_DECIMALS, out=values)
    return survey


def write_files(folder: Path, hours: int, recent: bool) -> list[Path]:
    """The record as the loggers' cards would hold it. No file is overwritten."""
    paths = {name: folder / f"{name}.csv" for name in POSITIONS}
    if present := [path for path in paths.values() if path.exists()]:
        raise ConfigError(f"{present[0]} exists; give --files another folder")
    folder.mkdir(parents=True, exist_ok=True)
    start = datetime.now(UTC) - timedelta(hours=hours) if recent else _FILES_START
    survey = record(hours, int(start.timestamp()))
    for name, values in survey.values.items():
        packet = Packet(name, survey.rate_hz, survey.first, values)
        site, rows = Site(sample_rate=survey.rate_hz), list(range(len(CHANNELS)))
        write_csv(Trace("raw", packet.stream, site, rows, [packet]), paths[name])
    return list(paths.values())

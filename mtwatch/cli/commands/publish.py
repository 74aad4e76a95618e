"""`mtwatch publish`"""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mtwatch.cli.file_options import DateOrderOption, SiteOption, read_options
from mtwatch.cli.options import BrokerOption, ConfigOption, read_config_if_any
from mtwatch.model.errors import ConfigError

if TYPE_CHECKING:
    from mtwatch.config import Broker
    from mtwatch.formats.recordings.playlist import Playlist
    from mtwatch.model.samples import Packet
    from mtwatch.mqtt.folder_publisher import FolderPublisher
    from mtwatch.mqtt.publisher import Encode

PANEL = "Run"


class Payload(StrEnum):
    JSON = "json"
    MSEED = "mseed"


def command(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[FILE]...", help="Time series to play, or folders."),
    ] = None,
    config: ConfigOption = None,
    broker: BrokerOption = None,
    speed: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="N times real time; 0 is as fast as the broker takes it.",
            show_default="1",
        ),
    ] = None,
    payload: Annotated[Payload, typer.Option("--format", help="The payload.")] = Payload.JSON,
    follow: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Send all in this folder, then whatever is added."),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Where --follow notes how far it has come.",
            show_default="DIR/.mtwatch-publish.json",
        ),
    ] = None,
    site: SiteOption = None,
    date_order: DateOrderOption = None,
) -> None:
    """Play files to a broker, or follow a folder that a logger is writing to."""
    import asyncio
    import math

    from mtwatch.cli.logs import start_logging
    from mtwatch.config import Broker
    from mtwatch.formats.payloads import encode_json, encode_mseed

    if bool(files) == (follow is not None):
        raise ConfigError("give either files to play, or --follow DIR")
    if follow is None and state is not None:
        raise ConfigError("--state is only for --follow; leave it out")
    if speed is not None and (follow is not None or not 0 <= speed < math.inf):
        raise ConfigError("--speed takes a number from 0 up, and only for playing files")
    options = read_options(site, date_order)
    encode = encode_json if payload == Payload.JSON else encode_mseed
    known = read_config_if_any(config, broker=broker)
    target = known.broker if known else Broker().at(broker) if broker else Broker()
    start_logging()
    if follow is not None:
        from mtwatch.mqtt.folder_publisher import FolderPublisher

        asyncio.run(_follow(target, FolderPublisher(follow, state, known, options, encode)))
        return

    from mtwatch.formats.recordings.playlist import Playlist

    speed = 1.0 if speed is None else speed
    playlist = Playlist(files or [], known, options, span_s=speed or math.inf)
    asyncio.run(_play(target, playlist, encode, speed))


async def _play(broker: "Broker", playlist: "Playlist", encode: "Encode", speed: float) -> None:
    from collections import Counter

    import numpy as np

    from mtwatch.cli.output import progress, remarks
    from mtwatch.mqtt.publisher import Link, play

    values: Counter[str] = Counter()
    async with Link(broker) as link:
        with progress("Publishing") as advance:

            def count(piece: "Packet") -> None:
                values[piece.site] += int(np.count_nonzero(~np.isnan(piece.values)))
                advance(playlist.share_done)

            await play(link, playlist, encode, speed, count)
    remarks.print(f"{broker.url} took {values.total()} values of {', '.join(sorted(values))}.")


async def _follow(broker: "Broker", publisher: "FolderPublisher") -> None:
    import asyncio
    import signal
    from contextlib import suppress

    from mtwatch.cli.output import remarks
    from mtwatch.mqtt.publisher import Link

    async def run() -> None:
        async with Link(broker, patient=True) as link:
            remarks.print(f"Following, and publishing to {broker.url}. Stop with Ctrl-C.")
            await publisher.run(link)

    task = asyncio.create_task(run())
    with suppress(NotImplementedError):  # Windows has no signal handlers in the loop
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    with suppress(asyncio.CancelledError):
        await task

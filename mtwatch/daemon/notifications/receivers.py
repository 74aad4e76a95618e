"""The ways by which a notice leaves. No error that is raised here repeats a URL."""

import asyncio
import logging
import re
from collections.abc import Callable
from functools import partial
from typing import TypeAlias
from urllib.parse import urlsplit

import aiomqtt
import orjson

from mtwatch.config import Config
from mtwatch.config.alerts import MQTT
from mtwatch.config.secrets import read_secret
from mtwatch.daemon.notifications.compose import Notice
from mtwatch.model.errors import ConfigError, MtwatchError
from mtwatch.mqtt import clients

TIMEOUT_S = 8.0
_UNFIT = (400, 413, 422)  # HTTP's words for a request that will never do
_UNAVAILABLE = (408, 429, 502, 503, 504)  # and for a service that takes none just now

Send: TypeAlias = Callable[[Notice], None]


class DeliveryError(MtwatchError):
    """A receiver did not take a notice."""


class RefusedError(DeliveryError):
    """The cause may lie in this one notice, or the receiver may be taking none."""


class UnfitError(RefusedError):
    """The receiver says that the cause lies in the notice."""


def receivers(config: Config) -> dict[str, Send]:
    """By name. The secrets are read now, so a missing one is a ConfigError at the start."""
    found: dict[str, Send] = {MQTT: partial(_publish, config)} if config.notices.mqtt else {}
    for name, receiver in config.notices.receivers.items():
        key = f"notices.receivers.{name}.url"
        url = (read_secret(key, receiver.url_env, receiver.url_file) or "").strip()
        found[name] = (_webhook if receiver.type == "webhook" else _apprise)(key, url)
    return found


def _publish(config: Config, notice: Notice) -> None:
    failure = DeliveryError

    async def publish() -> None:
        nonlocal failure
        identifier = f"mtwatch-{config.name}-{'test' if notice['type'] == 'test' else 'notices'}"
        async with clients.client(config.broker, identifier, timeout=TIMEOUT_S) as client:
            failure = RefusedError  # a broker hangs up on a packet that it finds too large
            sent = client.publish(f"mtwatch/{config.name}/alerts", orjson.dumps(notice), qos=1)
            # Only the wait for messages, of which none come, ends as soon as the connection does.
            tasks = [asyncio.ensure_future(each) for each in (sent, anext(client.messages))]
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            outcome, _ = await asyncio.gather(*tasks, return_exceptions=True)
            if isinstance(outcome, asyncio.CancelledError):
                raise aiomqtt.MqttError("the broker hung up on the notice")
            if isinstance(outcome, BaseException):
                raise outcome

    try:
        asyncio.run(publish())
    except (aiomqtt.MqttError, ConfigError) as error:
        raise failure(f"{config.broker.url}: {error}") from None


def _hush(library: str) -> None:
    """Their log lines hold URLs."""
    logger = logging.getLogger(library)
    logger.handlers, logger.propagate = [logging.NullHandler()], False


def _webhook(key: str, url: str) -> Send:
    import requests

    try:
        is_valid = urlsplit(url).scheme in ("http", "https") and url.isprintable()
        requests.Request("POST", url).prepare()
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ConfigError(f"{key}: not a webhook's URL; write it like https://HOST/PATH")
    _hush("urllib3")
    causes = {
        requests.exceptions.SSLError: "its certificate cannot be verified",
        requests.Timeout: "it did not answer in time",
        requests.ConnectionError: "it cannot be reached",
    }

    def send(notice: Notice) -> None:
        try:
            # A redirect would turn the POST into a GET. The answer's body is never read.
            with requests.post(
                url, json=notice, timeout=TIMEOUT_S, allow_redirects=False, stream=True
            ) as answer:
                status = answer.status_code
        except (OSError, ValueError) as error:
            found = (cause for kind, cause in causes.items() if isinstance(error, kind))
            raise DeliveryError(next(found, type(error).__name__)) from None
        if not 200 <= status < 300:
            refusal = UnfitError if status in _UNFIT else RefusedError
            raise (DeliveryError if status in _UNAVAILABLE else refusal)(
                f"it answered HTTP {status}"
            )

    return send


def _apprise(key: str, url: str) -> Send:
    import apprise

    _hush("apprise")
    _hush("urllib3")
    service = apprise.Apprise()
    if not service.add(url) or len(service) != 1:
        raise ConfigError(
            f"{key}: not one URL that Apprise knows; write it like mailtos://, tgram:// or "
            "slack://, with a receiver for each"
        )
    if not re.search(r"[?&]overflow=", url, re.IGNORECASE):
        # Apprise knows each service's longest text, but by default leaves the service to refuse it.
        service[0].overflow_mode = apprise.OverflowMode.SPLIT
    types = {
        "critical": apprise.NotifyType.FAILURE,
        "warning": apprise.NotifyType.WARNING,
        "ok": apprise.NotifyType.SUCCESS,
    }

    def send(notice: Notice) -> None:
        body = notice["text"].partition("\n")[2]
        sort, text = types[notice["severity"]], apprise.NotifyFormat.TEXT
        if not service.notify(body, notice["title"], notify_type=sort, body_format=text):
            raise RefusedError("Apprise could not send it; try the URL with `apprise -vv`")

    return send

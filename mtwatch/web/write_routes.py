"""Masks, notes and silences from the page. These routes are private."""

import logging
import threading
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path
from pydantic import BaseModel, ConfigDict, Field

from mtwatch.config.alerts import known_kind
from mtwatch.db import masks as stored
from mtwatch.db import notices
from mtwatch.jobs import masks
from mtwatch.model.errors import InputError
from mtwatch.model.masks import Mask, one_line
from mtwatch.model.samples import CHANNELS
from mtwatch.web.access import ForbiddenError, require_own_page
from mtwatch.web.documents import AbsentError, Documents
from mtwatch.web.queries import moment, read_span

Number = Annotated[int, Path(ge=1, lt=2**31)]
_Period = Annotated[float, Field(gt=0, le=1e12)]

log = logging.getLogger(__name__)


class _Body(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class NewMask(_Body):
    reason: str
    since: str | None = None
    until: str | None = None
    daily: str | None = None
    channels: list[Literal["hx", "hy", "hz", "ex", "ey"]] = []
    periods: tuple[_Period, _Period] | None = None


class NewNote(_Body):
    text: str
    time: str | None = None


class NewSilence(_Body):
    site: str | None
    kind: str | None
    hours: Annotated[float, Field(gt=0, le=24 * 366)]
    reason: str = ""


def write_routes(
    documents: Documents, is_allowed: bool, is_in_daemon: bool, on_change: Callable[[], None]
) -> APIRouter:
    def require_allowed() -> None:
        if not is_allowed:
            raise ForbiddenError(
                "this page only reads; set web.allow_writes = true, or give `serve` --allow-writes"
            )

    def done(what: str, number: int | None = None) -> dict[str, Any]:
        on_change()
        log.info("from the web page: %s", what)
        return {"id": number}

    routes = APIRouter(dependencies=[Depends(require_own_page), Depends(require_allowed)])
    store = documents.store
    # The daemon takes a mask up by itself. A second engine in its process would also share its
    # file locks, and give them up on closing.
    estimates_again, one_at_a_time = not is_in_daemon, threading.Lock()

    @routes.post("/sites/{site}/masks")
    def add_mask(site: str, new: NewMask) -> dict[str, Any]:
        documents.config_with(site)
        with one_at_a_time:
            mask = masks.add_mask(store, _mask(site, new), estimates_again)
        return done(f"added mask {mask.number} of {mask}", mask.number)

    @routes.delete("/sites/{site}/masks/{number}")
    def lift_mask(site: str, number: Number) -> dict[str, Any]:
        documents.config_with(site)
        with one_at_a_time:
            mask = masks.lift_mask(store, number, site, estimates_again)
        return done(f"lifted mask {number} of {mask}")

    @routes.post("/sites/{site}/notes")
    def add_note(site: str, new: NewNote) -> dict[str, Any]:
        documents.config_with(site)
        time = moment("time", new.time) or datetime.now(UTC).replace(microsecond=0)
        with store.writing() as transaction:
            note = stored.add_note(transaction, site, time, one_line("the note", new.text))
        return done(f"added note {note.number} at {site}", note.number)

    @routes.delete("/sites/{site}/notes/{number}")
    def remove_note(site: str, number: Number) -> dict[str, Any]:
        documents.config_with(site)
        with store.writing() as transaction:
            if number not in (note.number for note in stored.list_notes(transaction, [site])):
                raise AbsentError(f"{site} has no note {number}")
            stored.remove_note(transaction, number)
        return done(f"removed note {number} at {site}")

    @routes.post("/silences")
    def add_silence(new: NewSilence) -> dict[str, Any]:
        if new.site is not None:
            documents.config_with(new.site)
        _check_kind(new)
        now = datetime.now(UTC)
        with store.writing() as transaction:
            notices.prune_silences(transaction, now)
            until = now + timedelta(hours=new.hours)
            notices.add_silence(transaction, new.site, new.kind, until, new.reason)
        covered = f"{new.kind or 'every alert'} at {new.site or 'every site'}"
        return done(f"silenced {covered} for {new.hours:g} h")

    @routes.delete("/silences/{number}")
    def end_silence(number: Number) -> dict[str, Any]:
        with store.writing() as transaction:
            if not notices.remove_silence(transaction, number):
                raise AbsentError(f"there is no silence {number}")
        return done(f"ended silence {number}")

    return routes


def _mask(site: str, new: NewMask) -> Mask:
    if new.periods and new.periods[0] >= new.periods[1]:
        raise InputError("the shortest period must be less than the longest")
    span = read_span(new.since, new.until, new.daily)
    channels = tuple(name for name in CHANNELS if name in new.channels)
    return Mask(site, span, one_line("a reason", new.reason), channels, new.periods)


def _check_kind(new: NewSilence) -> None:
    try:
        if new.kind is not None:
            known_kind(new.kind)
    except ValueError as error:
        raise InputError(str(error)) from None

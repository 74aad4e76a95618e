"""What only the page asks for. These routes are private, and may change with any release."""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request
from fastapi.responses import Response

from mtwatch.config import Method
from mtwatch.db.estimates import BEST
from mtwatch.jobs.export_estimates import Selection
from mtwatch.jobs.traces import Kind
from mtwatch.model.errors import InputError
from mtwatch.web import downloads, spectrograms
from mtwatch.web.access import require_own_page
from mtwatch.web.documents import Documents, encode
from mtwatch.web.queries import Interval, Positive, PositiveIfAny, SpanQuery, Time, moment
from mtwatch.web.rate_limit import RateLimiter
from mtwatch.web.series import Window
from mtwatch.web.soundings import MOST_SITES, Choice, Soundings, file_document

Azimuth = Annotated[float, Query(ge=-360, le=360)]
Length = Annotated[int | None, Query(ge=1, le=10**9)]


def _choice(
    site: str,
    span: SpanQuery,
    interval_s: Interval = BEST,
    at: Time = None,
    method: Method | None = None,
) -> Choice:
    return Choice(site, interval_s, moment("at", at), span, method)


def _sites(sites: str) -> list[str]:
    names = list(dict.fromkeys(sites.split(",")))
    if len(names) > MOST_SITES:
        raise InputError(f"sites: up to {MOST_SITES} can be asked for at once")
    return names


ChoiceQuery = Annotated[Choice, Depends(_choice)]
SitesQuery = Annotated[list[str], Depends(_sites)]


async def _json(limiter: RateLimiter, request: Request, make: Callable[[], object]) -> Response:
    key = request.scope["path"], request.scope["query_string"]
    return Response(
        await limiter.answer(key, lambda: encode(make())), media_type="application/json"
    )


async def _file(limiter: RateLimiter, make: Callable[[], downloads.Download]) -> Response:
    name, content = await limiter.run(make)
    # The name is made of a site's and of ours, which need no quoting.
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type="application/octet-stream", headers=headers)


def sounding_routes(documents: Documents, quick: RateLimiter, slow: RateLimiter) -> APIRouter:
    routes, soundings, store = APIRouter(), Soundings(documents), documents.store

    @routes.get("/sites/{site}")
    async def site_page(request: Request, site: str) -> Response:
        return await _json(quick, request, lambda: documents.site_page(site))

    @routes.get("/sites/{site}/sounding")
    async def sounding(request: Request, choice: ChoiceQuery, rotate: Azimuth = 0) -> Response:
        is_stored = choice == Choice(choice.site, choice.interval_s, choice.at)
        limiter = quick if is_stored else slow
        return await _json(limiter, request, lambda: soundings.document(choice, rotate))

    @routes.get("/soundings")
    async def of_array(request: Request, sites: SitesQuery, rotate: Azimuth = 0) -> Response:
        return await _json(slow, request, lambda: soundings.of_array(sites, rotate))

    @routes.post("/sounding-file", dependencies=[Depends(require_own_page)])
    async def of_file(request: Request, name: str, rotate: Azimuth = 0) -> Response:
        content = await request.body()
        body = await slow.run(lambda: encode(file_document(content, name, rotate)))
        return Response(body, media_type="application/json")

    @routes.get("/sites/{site}/history")
    async def history(
        request: Request, site: str, span: SpanQuery, interval_s: Length = None
    ) -> Response:
        return await _json(slow, request, lambda: documents.history(site, interval_s, span))

    @routes.get("/sites/{site}/sounding-download")
    async def sounding_download(
        choice: ChoiceQuery, format: downloads.EstimateFormat, rotate: Azimuth = 0
    ) -> Response:
        return await _file(
            slow, lambda: downloads.of_sounding(soundings.sounding(choice, rotate), format)
        )

    @routes.get("/estimates-download")
    async def estimates_download(
        sites: SitesQuery,
        span: SpanQuery,
        format: downloads.EstimateFormat,
        interval_s: Length = None,
        rotate: Azimuth = 0,
    ) -> Response:
        selection = Selection(sites, interval_s, span, rotate or None, without_culled=False)
        return await _file(slow, lambda: downloads.of_estimates(store, selection, format))

    return routes


def series_routes(documents: Documents, slow: RateLimiter) -> APIRouter:
    routes = APIRouter(prefix="/sites/{site}")

    def window(
        site: str, span_s: Positive, until: Time = None, sample_rate: PositiveIfAny = None
    ) -> Window:
        return documents.window(site, span_s, moment("until", until), sample_rate)

    WindowQuery = Annotated[Window, Depends(window)]

    @routes.get("/series")
    async def series(
        request: Request,
        window: WindowQuery,
        shortest_s: PositiveIfAny = None,
        longest_s: PositiveIfAny = None,
    ) -> Response:
        band_s = (shortest_s or 1e-12, longest_s or 1e12) if shortest_s or longest_s else None
        if band_s and band_s[0] >= band_s[1]:
            raise InputError("the shortest period must be less than the longest")
        return await _json(slow, request, lambda: documents.samples(window, band_s))

    @routes.get("/spectrograms")
    async def spectrogram(
        request: Request, window: WindowQuery, kind: spectrograms.Kind = "raw"
    ) -> Response:
        return await _json(
            slow, request, lambda: spectrograms.spectrograms(documents, window, kind)
        )

    @routes.get("/coherences")
    async def coherence(
        request: Request,
        window: WindowQuery,
        kind: spectrograms.Kind = "raw",
        reference: str | None = None,
    ) -> Response:
        return await _json(
            slow, request, lambda: spectrograms.coherences(documents, window, kind, reference)
        )

    @routes.get("/series-download")
    async def series_download(
        site: str, span: SpanQuery, kind: Kind, format: downloads.SeriesFormat
    ) -> Response:
        return await _file(
            slow, lambda: downloads.of_series(documents.store, site, kind, span, format)
        )

    return routes

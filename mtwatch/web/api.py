"""The routes; docs/web.md describes them."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from fastapi import APIRouter, FastAPI, Query, Request
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp

from mtwatch import __version__
from mtwatch.config.web import Readiness
from mtwatch.db.estimates import BEST
from mtwatch.db.store import Store
from mtwatch.model.errors import ConfigError, InputError, MtwatchError, StorageError
from mtwatch.model.spans import ALWAYS
from mtwatch.web import metrics, page
from mtwatch.web.access import AccessControl, ForbiddenError
from mtwatch.web.documents import AbsentError, Documents, encode
from mtwatch.web.downloads import of_sounding
from mtwatch.web.page_routes import series_routes, sounding_routes
from mtwatch.web.queries import Interval, Positive, PositiveIfAny, SpanQuery, Time, moment
from mtwatch.web.rate_limit import BusyError, RateLimiter
from mtwatch.web.write_routes import write_routes

SHARE_BESIDE_DAEMON = 0.3  # of one core
_STATUS = {
    InputError: 400,
    ConfigError: 400,
    ForbiddenError: 403,
    AbsentError: 404,
    BusyError: 503,
    StorageError: 503,
}


def build_app(
    store: Store,
    target: Readiness | None,
    token: str | None,
    allows_writes: bool,
    is_in_daemon: bool,
) -> ASGIApp:
    app = FastAPI(
        title="mtwatch",
        version=__version__,
        openapi_url="/api/openapi.json",
        docs_url=None,  # both of these load scripts from the internet
        redoc_url=None,
        exception_handlers={MtwatchError: _refuse, RequestValidationError: _refuse_query},
    )
    cpu_share = SHARE_BESIDE_DAEMON if is_in_daemon else 1.0
    # Two queues, so that the array and the metrics never wait for a long series.
    answers, quick, slow = (
        Documents(store, target),
        RateLimiter(cpu_share / 3),
        RateLimiter(cpu_share * 2 / 3),
    )
    html, policy = page.live(allows_writes)

    @app.get("/", include_in_schema=False)
    async def index() -> Response:
        return HTMLResponse(html)

    @app.get("/healthz")
    def healthz() -> Response:
        """200 if the database answers, and otherwise 503."""
        store.revision()
        return JSONResponse({"status": "ok"})

    @app.get("/metrics")
    async def prometheus() -> Response:
        """In the text format of Prometheus."""
        text = await quick.answer("metrics", lambda: metrics.render(answers.array()))
        return Response(text, media_type=metrics.MEDIA_TYPE)

    app.include_router(_documents(answers, quick, slow), prefix="/api")

    def forget() -> None:
        quick.forget()
        slow.forget()

    for private in (
        sounding_routes(answers, quick, slow),
        series_routes(answers, slow),
        write_routes(answers, allows_writes, is_in_daemon, forget),
    ):
        app.include_router(private, prefix="/page", include_in_schema=False)
    return AccessControl(GZipMiddleware(app, compresslevel=1), token, policy)


def _documents(answers: Documents, quick: RateLimiter, slow: RateLimiter) -> APIRouter:
    api = APIRouter()

    @api.get("/array")
    async def array() -> Response:
        """A row for each site, with the daemons, open alerts and warnings."""
        return await _json(quick, answers.array)

    @api.get("/sites/{site}")
    async def site(site: str) -> Response:
        """The site's row, readiness by period, alerts, model, and which estimates it has."""
        return await _json(quick, answers.site, site)

    @api.get("/sites/{site}/estimate")
    async def estimate(
        site: str, span: SpanQuery, interval_s: Interval = BEST, at: Time = None
    ) -> Response:
        """The last estimate that ends by `at`, as `mtwatch show --json` gives a site."""
        limiter = quick if span == ALWAYS else slow
        return await _json(limiter, answers.estimate, site, interval_s, moment("at", at), span)

    @api.get("/sites/{site}/edi")
    async def edi(
        site: str, span: SpanQuery, interval_s: Interval = BEST, at: Time = None
    ) -> Response:
        """The same estimate as an EDI file."""
        asked = site, interval_s, moment("at", at), span
        text = await (quick if span == ALWAYS else slow).answer(
            ("edi", *asked), lambda: of_sounding(answers.sounding(*asked), "edi").content
        )
        # Only a name from the config gets this far, and those need no quoting.
        disposition = {"Content-Disposition": f'attachment; filename="{site}.edi"'}
        return Response(text, media_type="text/plain", headers=disposition)

    @api.get("/sites/{site}/series")
    async def series(
        site: str,
        span_s: Positive = 3600,
        until: Time = None,
        sample_rate: PositiveIfAny = None,
    ) -> Response:
        """Raw and cleaned samples as envelopes, with their spectra and flags."""
        return await _json(slow, answers.series, site, span_s, moment("until", until), sample_rate)

    @api.get("/sites/{site}/history")
    async def history(
        site: str, interval_s: Annotated[int | None, Query(ge=1, le=10**9)] = None
    ) -> Response:
        """Resistivity change, rejected share and 1-D models of consecutive intervals."""
        return await _json(slow, answers.history, site, interval_s)

    @api.get("/sites/{site}/selection")
    async def selection(
        site: str,
        span: SpanQuery,
        period: Positive,
        output: Literal["ex", "ey", "hz"] | None = None,
    ) -> Response:
        """The events of the band nearest to `period`, and the stage that rejected each."""
        return await _json(slow, answers.selection, site, period, output, span)

    @api.get("/sites/{site}/modes")
    async def modes(site: str) -> Response:
        """The modes of the array that the site is in."""
        return await _json(slow, answers.modes, site)

    return api


async def _json(limiter: RateLimiter, answer: Callable[..., object], *asked: Any) -> Response:
    body = await limiter.answer((answer, *asked), lambda: encode(answer(*asked)))
    return Response(body, media_type="application/json")


async def _refuse(_: Request, error: MtwatchError) -> Response:
    return JSONResponse({"detail": str(error)}, _STATUS.get(type(error), 500))


async def _refuse_query(_: Request, error: RequestValidationError) -> Response:
    first = error.errors()[0]
    return JSONResponse({"detail": f"{first['loc'][-1]}: {first['msg']}"}, 400)

"""The HTTP routes. None of them changes anything."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, Query, Request, Response
from fastapi.responses import HTMLResponse, PlainTextResponse
from fastapi.security import HTTPBearer

from rvgal.cli.output import summaries_json, to_json
from rvgal.serve import bodies
from rvgal.serve.errors import Refused, Unavailable, about, handle_errors
from rvgal.serve.guard import Guard
from rvgal.serve.mirror import Mirror
from rvgal.serve.pages import Pages
from rvgal.serve.replica import Replica
from rvgal.summary import Summary
from rvgal_engine.results.population import response_inverse
from rvgal_model.errors import RvgalError, suggest
from rvgal_model.questions import named
from rvgal_tables import DataWarning, ReadOptions

STALE_HEADER = "Rvgal-Stale-Seconds"
MOST_GROUPS = 10_000  # whose effects are worked out for one answer, while every other waits
EVERY_ROW = ReadOptions(missing="refuse")

By = Annotated[str, Query(description="The value of the model's `by` column, if it has one.")]


def create_app(mirror: Mirror, token: str | None = None, max_stale: float | None = None) -> FastAPI:
    app = FastAPI(
        title="rvgal",
        summary="Live Bayesian mixed models on Kafka",
        version=version("rvgal"),
        docs_url=None,  # these two pages load their scripts from other hosts
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        telemetry={"tracing": False, "metrics": False, "logs": False},  # they would record addresses and errors
    )
    app.add_middleware(Guard, token=token)
    handle_errors(app)
    app.include_router(_own_routes(mirror))
    app.include_router(_model_routes(mirror, max_stale), dependencies=[Depends(HTTPBearer(auto_error=False))])
    return app


def _own_routes(mirror: Mirror) -> APIRouter:
    router, static = APIRouter(), files("rvgal.serve") / "static"
    page, script = (static / "index.html").read_bytes(), (static / "live.js").read_bytes()

    def probe(good: bool) -> Response:
        return PlainTextResponse("ok\n" if good else "not ok\n", 200 if good else 503)

    # These are coroutines, so that they answer even when every thread is taken.
    @router.get("/", include_in_schema=False)
    async def live_page() -> Response:
        return HTMLResponse(page)

    @router.get("/live.js", include_in_schema=False)
    async def live_script() -> Response:
        return Response(script, media_type="text/javascript")

    @router.get("/healthz", response_class=PlainTextResponse)
    async def healthz() -> Response:
        """200 while the thread that follows Kafka turns, loading included."""
        return probe(mirror.health.alive)

    @router.get("/readyz", response_class=PlainTextResponse)
    async def readyz() -> Response:
        """200 once the models that ran at the start are loaded, and from then on."""
        return probe(mirror.health.alive and mirror.health.ready)

    return router


@contextmanager
def _blaming(field: str) -> Iterator[None]:
    try:
        yield
    except RvgalError as error:
        raise about(field, error) from None


def _taking(*names: str) -> list[Any]:
    """A misspelt parameter would otherwise be ignored, and another question answered."""

    async def check(request: Request) -> None:
        for name in request.query_params:
            if name not in names:
                raise Refused(f"There is no parameter {name!r} here.{suggest(name, names)}", name)
        if len(request.query_params.getlist("by")) > 1:
            raise Refused("Give one value of by.", "by")

    return [Depends(check)]


def _model_routes(mirror: Mirror, max_stale: float | None) -> APIRouter:
    failures: dict[int | str, dict[str, Any]] = {status: {"model": bodies.Failure} for status in ("4XX", 503)}
    router, pages = APIRouter(prefix="/v1/models", responses=failures), Pages()

    def staleness() -> float:
        seconds = round(mirror.stale_seconds, 2)
        if max_stale is not None and seconds > max_stale:
            raise Unavailable(f"Kafka was last read to its end {seconds:g} s ago, which is beyond --max-stale.")
        return seconds

    def respond(body: Any, seconds: float) -> Response:
        return Response(to_json(body) + "\n", headers={STALE_HEADER: str(seconds)}, media_type="application/json")

    def one_summary(name: str, by: str) -> Summary:
        mirror.snapshot.spec(name)
        with _blaming("by"):
            return mirror.snapshot.summary(name, by)

    def check_transform(name: str, wanted: bool) -> None:
        spec = mirror.snapshot.spec(name)
        if wanted:
            with _blaming("back_transform"):
                response_inverse(spec)

    def from_rows(name: str, what: str, work: Callable[[Replica], Any]) -> Response:
        # Recording warnings is safe here only because one thread at a time holds a model.
        with mirror.model(name) as model, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            seconds, found = staleness(), work(model)
            basis = model.basis()
        notes = [str(each.message) for each in caught if issubclass(each.category, DataWarning)]
        basis["warnings"] = list(dict.fromkeys([*notes, *basis["warnings"]]))
        return respond(basis | {"stale_seconds": seconds, what: found}, seconds)

    @router.get("", response_model=bodies.Models, dependencies=_taking())
    def models() -> Response:
        """The running models."""
        seconds, snapshot, found = staleness(), mirror.snapshot, []
        for name in snapshot.names():
            about_it: dict[str, Any] = dict.fromkeys(("formula", "family", "by"))
            with suppress(RvgalError):  # its state says so
                spec = snapshot.spec(name)
                about_it = {"formula": spec.formula, "family": spec.family, "by": spec.by or None}
            values = sorted(snapshot.by_values[name] - {""})
            found.append({"name": name, "state": mirror.state_of(name), **about_it, "by_values": values})
        return respond({"models": found}, seconds)

    @router.get("/{name}", response_model=bodies.Posterior | bodies.Posteriors, dependencies=_taking("by", "ask"))
    def summary(
        name: str,
        ask: Annotated[list[str], Query(default_factory=list, description="A further question. Can be repeated.")],
        by: By = "",
    ) -> Response:
        """What `rvgal show NAME --json` prints."""
        seconds, snapshot = staleness(), mirror.snapshot
        single = bool(by) or not snapshot.spec(name).by
        summaries = [one_summary(name, by)] if single else snapshot.summaries(name)
        if ask:
            with _blaming("ask"):
                summaries = [each.asking(named(ask)) for each in summaries]
        return respond(summaries_json(summaries, single), seconds)

    @router.get("/{name}/effects", response_model=bodies.Effects, dependencies=_taking("group", "by"))
    def effects(
        name: str,
        group: Annotated[list[str], Query(default_factory=list, description="Can be repeated. None means all.")],
        by: By = "",
    ) -> Response:
        """Groups' random effects, as from `Model.effects`."""

        def work(model: Replica) -> list[dict[str, Any]]:
            with _blaming("by"):
                count = model.kept_groups(by)
            if not group and count > MOST_GROUPS:
                remedy = "Name some with ?group=, or use `rvgal effects`."
                raise Refused(f"{count:,} groups are more than the {MOST_GROUPS:,} of one answer. {remedy}", "group")
            try:
                return model.effects(*group, by=by)
            except RvgalError as error:
                raise Refused(str(error), "group", 404) from None

        return from_rows(name, "effects", work)

    @router.post("/{name}/predict", response_model=bodies.Predictions, dependencies=_taking())
    def predict(name: str, body: bodies.Rows) -> Response:
        """Predictions for rows, as from `Model.predict`. The rows are not added to the model."""

        def work(model: Replica) -> list[dict[str, Any]]:
            for note in model.misspelt_columns(body.rows):
                warnings.warn(note, DataWarning, stacklevel=1)
            with _blaming("rows"):
                return model.predict(body.rows, level=body.level, back_transform=body.back_transform, options=EVERY_ROW)

        check_transform(name, body.back_transform)
        return from_rows(name, "predictions", work)

    @router.post("/{name}/means", response_model=bodies.Means, dependencies=_taking("by"))
    def means(name: str, body: bodies.Comparison, by: By = "") -> Response:
        """What `rvgal means NAME --json` prints: expected responses over the population of groups, compared."""
        check_transform(name, body.back_transform)
        one_summary(name, by)
        with mirror.model(name) as model:
            try:
                seconds = staleness()
                return respond(model.means(body.vary, at=body.at, back_transform=body.back_transform, by=by), seconds)
            except RvgalError as error:
                fields = dict.fromkeys(body.vary, "vary") | {each: f"at.{each}" for each in body.at}
                raise about(next((fields[each] for each in fields if repr(each) in str(error)), "at"), error) from None

    @router.get("/{name}/report", response_class=HTMLResponse, dependencies=_taking("by"))
    def report(name: str, by: By = "", if_none_match: Annotated[str, Header()] = "") -> Response:
        """The page that `rvgal report` writes."""
        seconds, summary = staleness(), one_summary(name, by)

        def render() -> str:
            with mirror.model(name) as model, _blaming("by"):
                draw = model.report_renderer(by, MOST_GROUPS)
            return draw()

        state = summary.record["updated_at"], mirror.version_of(name)
        page = pages.get((name, summary.by, summary.spec.fingerprint), state, render)
        headers = {"ETag": page.tag, STALE_HEADER: str(round(seconds + page.seconds_behind(state), 2))}
        return Response(None, 304, headers) if if_none_match == page.tag else HTMLResponse(page.text, headers=headers)

    return router

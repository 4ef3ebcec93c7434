"""A posterior's trajectory: a bounded list of points, which is denser for recent ones."""

from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.summary import marginals, now
from rvgal_schemas.records.outputs import Point

MOST_POINTS = 120
POINT_GROWTH, POINT_MILLISECONDS = 1.05, 60_000


def _point(model: LiveModel, index: int) -> Point:
    parameters = marginals(model.posteriors, index, model.refinements.draws(index))
    mean, lower, upper = zip(*((each["mean"], each["lower"], each["upper"]) for each in parameters), strict=True)
    rows = model.posteriors.total(index, "rows", "frozen_rows")
    return Point(updated_at=now(), observations=rows, mean=list(mean), lower=list(lower), upper=list(upper))


def amend_history(points: list[Point], model: LiveModel, index: int) -> bool:
    """Replace a last point that was made before its rows were refined. Returns whether there was one."""
    rows = model.posteriors.total(index, "rows", "frozen_rows")
    if points[-1]["observations"] != rows or model.refinements.carry_used(index):
        return False
    if (point := _point(model, index))["mean"] == points[-1]["mean"]:
        return False
    point["updated_at"] = points[-1]["updated_at"]
    points[-1] = point
    return True


def extend_history(points: list[Point], model: LiveModel, index: int, always: bool = False) -> bool:
    """Add a point if the rows have grown or shrunk enough, or time has passed. Returns whether the points changed."""
    if points and not always:
        rows, before = model.posteriors.total(index, "rows", "frozen_rows"), points[-1]["observations"]
        alike = before / POINT_GROWTH <= rows <= before * POINT_GROWTH
        if alike and now() - points[-1]["updated_at"] < POINT_MILLISECONDS:
            return amend_history(points, model, index)
    points.append(_point(model, index))
    if len(points) > MOST_POINTS:
        del points[1 : MOST_POINTS // 2 : 2]  # thin the older half
    return True

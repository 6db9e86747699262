"""The method for a user who named none."""

from gpu_raresim._methods import Direct, FixedEffort, Method, Pilot
from gpu_raresim._points import Classical, Points


def choose(pilot: Pilot, n: int, points: Points | None) -> tuple[Method, Points]:
    """A tuned method, and the points to use with it: the user's, if given."""
    method: Method = Direct()
    if getattr(pilot.problem, "score", None) is not None:
        method = FixedEffort(truncation=None if isinstance(points, Classical) else "resplit")
    return method._tuned(pilot), points or method._default_points(pilot.process())

"""The event-time clock that a window trails."""

from collections.abc import Iterable

WITNESSES = 3
# The share of the window by which one group may run ahead of its witnesses and still set the clock.
LEAD = 0.1


def advance(clock: float | None, latest: Iterable[float], window: float) -> float | None:
    """Move the clock to the latest time that three groups bear out. `latest` has one time for each group."""
    times = sorted(latest, reverse=True)[:WITNESSES]
    if len(times) < WITNESSES:
        return clock
    borne_out = max(time for time in times if time <= times[-1] + LEAD * window)
    return borne_out if clock is None else max(clock, borne_out)

"""Numbers as places on a chart, and as text. Places are percentages, so charts stretch and their labels do not."""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

# Well outside any frame, yet short to write.
FURTHEST_PLACE = 5000.0


class Tick(NamedTuple):
    place: float
    label: str


class Axis(NamedTuple):
    low: float
    high: float

    @classmethod
    def around(cls, values: Iterable[float], margin: float = 0.05) -> Self:
        finite = [float(value) for value in values if math.isfinite(value)] or [0.0]
        low, high = min(finite), max(finite)
        room = max((high - low) * margin, 1e-13 * abs(low)) if high > low else abs(low) / 100 or 1.0
        return cls(low - room, high + room)

    def at(self, value: float) -> float:
        place = 100 * (float(value) - self.low) / (self.high - self.low)
        return round(min(max(place, -FURTHEST_PLACE), FURTHEST_PLACE), 2)

    def ticks(self, most: int = 5) -> list[Tick]:
        """Round values, and fewer of them if their labels are long."""
        power = 10.0 ** math.floor(math.log10((self.high - self.low) / (most + 1)))
        for step in (power, 2 * power, 5 * power, 10 * power, 20 * power):
            multiples = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
            if len(multiples) <= most:
                break
        ticks = [Tick(self.at(each * step), _round(each * step, step, 1) if each else "0") for each in multiples]
        crowded = len(ticks) > 2 and sum(len(tick.label) for tick in ticks) > 6 * most
        return ticks[:: max(2, len(ticks) // 2)] if crowded else ticks


def line(x: Axis, y: Axis, xs: Iterable[float], ys: Iterable[float]) -> str:
    """SVG points in a square of side 100."""
    return " ".join(f"{x.at(a):g},{100 - y.at(b):.5g}" for a, b in zip(xs, ys, strict=True))


def figure(value: float, sd: float) -> str:
    """As many digits as show `sd` to two figures."""
    return _round(value, sd, 2) if sd > 0 and math.isfinite(value + sd) else f"{value:.3g}"


def _round(value: float, unit: float, figures: int) -> str:
    decimals = figures - 1 - math.floor(math.log10(unit) + 1e-9)
    if -6 <= decimals <= 5 or 1e-3 <= abs(value) < 1e7:
        text = f"{round(value, decimals) + 0.0:,.{min(max(decimals, 0), 15)}f}"
    else:
        digits = math.floor(math.log10(abs(value) or unit) + 1e-9) + decimals
        mantissa, exponent = f"{value:.{min(max(digits, 0), 15)}e}".split("e")
        text = f"{mantissa}e{int(exponent)}"
    return text.replace("-", "\N{MINUS SIGN}")

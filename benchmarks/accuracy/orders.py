"""Cases by orders by methods, against NUTS."""

from benchmarks.accuracy.cases import ORDERS, Case, feed, table_head, table_row
from benchmarks.references.expected import Miss, misses
from rvgal_model.errors import RvgalError


def print_table(cases: list[Case]) -> bool:
    """Returns whether method adaptive passed every cell."""
    table_head("Case", "Method", *(order.capitalize() for order in ORDERS))
    passed = True
    for case in cases:
        for method in ("adaptive", "paper") if len(case.spec.design.factors) == 1 else ("adaptive",):
            texts, verdicts = zip(*(_cell(case, method, order) for order in ORDERS), strict=True)
            table_row(case.spec.name, method, *texts)
            passed &= method == "paper" or all(verdicts)
    return passed


def _cell(case: Case, method: str, order: str) -> tuple[str, bool]:
    try:
        summary = feed(case.paper() if method == "paper" else case.spec, case.batches(order))
    except RvgalError:
        if method == "adaptive":
            raise
        return "overflow ✗", False
    found = misses(summary, case.reference)
    passed = all(miss.within(case.bounds) for miss in found) and (summary.settled or method == "paper")
    return describe(found) + ("" if passed else " ✗"), passed


def describe(found: list[Miss]) -> str:
    """The worst error of a mean, and the range of the ratios of sds."""
    error, ratios = max(miss.error for miss in found), [miss.ratio for miss in found]
    return f"{_short(error)} ({_short(min(ratios))} to {_short(max(ratios))})"


def _short(value: float) -> str:
    return f"{value:.2f}" if value < 10 else f"{value:.3g}"

"""What producers and readers must know of each method. `rvgal_engine.methods` has the methods themselves."""

from typing import NamedTuple


class MethodSpec(NamedTuple):
    keeps_rows: bool  # so it can settle, withdraw rows and give groups' effects
    sequential: bool  # it takes each group once, whole, and all of them on one partition


METHODS = {
    "adaptive": MethodSpec(keeps_rows=True, sequential=False),
    "paper": MethodSpec(keeps_rows=False, sequential=True),
}

"""Method adaptive: keep the rows, swap the terms of the groups that change, and revisit them all as need be."""

from collections.abc import Iterator

from rvgal_engine.methods.base import Method
from rvgal_engine.outcome import Outcome
from rvgal_engine.results.diagnostics import Evidence, convergence
from rvgal_engine.rows import admission, window
from rvgal_engine.rows.batch import Batch
from rvgal_engine.rows.limits import keep_within_limits
from rvgal_engine.rows.placing import place_records
from rvgal_schemas.records.outputs import Diagnostic


class Adaptive(Method):
    def refusals(self, batch: Batch) -> Iterator[admission.Refusal]:
        yield from admission.condensed_before(self.state, batch)
        yield from admission.before_the_cut(self.state, batch)
        yield from admission.too_many_cells(self.state, batch)
        yield from admission.overflows(self.state, batch)

    def absorb(self, batch: Batch, outcome: Outcome) -> None:
        state = self.state
        # 1. Change the rows: the batch's come, and the oldest leave the window.
        touched = place_records(state, window.without_late(state, batch, outcome), outcome)
        window.expire(state, outcome)
        # 2. Keep the long groups short, and swap the terms of all that changed.
        state.tend(state.edited, growing=True)
        outcome.earlier_rows += state.commit()
        # 3. Condense or freeze what no longer fits.
        keep_within_limits(state, touched, outcome)

    def findings(self, evidence: Evidence) -> Iterator[Diagnostic]:
        return convergence(evidence)

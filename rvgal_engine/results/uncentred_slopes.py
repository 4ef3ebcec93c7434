"""Whether a random slope's column is far from where its covariance is held.

The posterior is then a thin curved ridge, perhaps with two modes, and a fit can settle on the wrong part of it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rvgal_engine.results.diagnostics import warning
from rvgal_engine.results.residuals import Check, Sample
from rvgal_model.columns import Floats
from rvgal_model.design.matrix import ONE, Factor
from rvgal_schemas.records.outputs import Diagnostic

FARTHEST_SDS = 4.0  # of the column


class UncentredSlopes(Check):
    name = "uncentred_slope"

    @cached_property
    def slopes(self) -> list[tuple[Factor, int, float]]:
        """Each with its centre."""
        factors = [each for each in self.spec.design.factors if each.term_columns[:1] == (ONE,)]
        return [
            (each, term, each.centres[term] if each.centres else 0.0)
            for each in factors
            for term in range(1, len(each.terms))
        ]

    @property
    def applies(self) -> bool:
        return bool(self.slopes)

    def statistics(self, sample: Sample) -> Floats:
        columns = [sample.kept.rows[:, factor.term_columns[term]] - centre for factor, term, centre in self.slopes]
        return sample.by_group(*(column**power for column in columns for power in range(3)))

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        for (factor, term, centre), (count, total, squares) in zip(self.slopes, totals.reshape(-1, 3), strict=True):
            mean = total / max(count, 1)
            if abs(mean) > FARTHEST_SDS * np.sqrt(max(squares / max(count, 1) - mean**2, 0)):
                label, slope = factor.label(term), factor.terms[term]
                if term not in factor.centrable:
                    message = (
                        "{} is of a slope that is independent of the intercept at zero, far from the data, which "
                        f"forces it to be small. Write center({slope}) in the random term, or | in place of ||."
                    )
                    yield warning(self.name, [f"sd({label})"], message)
                    continue
                message = (
                    "The column of a random slope is far from its centre, so {} may be far out. Under "
                    f'[prior.random_center], set "{label}" = {centre + mean:.6g}; `rvgal init` does so.'
                )
                names = [f"sd({factor.label(0)})", f"sd({label})", f"cor({factor.terms[0]},{slope}|{factor.name})"]
                yield warning(self.name, names, message)

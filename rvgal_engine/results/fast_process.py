"""A process that forgets most of itself between readings passes for noise.

The posterior then lies along a curved ridge. The Gaussian sits at its straight end, where `sigma` is near zero, and
refining does not reach the other.
"""

from collections.abc import Iterator

import numpy as np

from rvgal_engine.results.diagnostics import warning
from rvgal_engine.results.residuals import Check, Sample
from rvgal_kernels.tuning import FAST_CORRELATION, FEWEST_CLOSE_PAIRS, VAGUE_NOISE
from rvgal_model.columns import Floats
from rvgal_schemas.records.outputs import Diagnostic


class FastProcess(Check):
    name = "fast_process"

    @property
    def applies(self) -> bool:
        return bool(self.spec.design.process) and "sigma" in self._names

    @property
    def _names(self) -> list[str]:
        return [parameter.natural for parameter in self.spec.parameters]

    def statistics(self, sample: Sample) -> Floats:
        assert self.spec.design.process
        situation, member, sigma = sample.situation, sample.kept.member, self._names.index("sigma")
        timescale = situation.theta[:, sigma - 1].exp().numpy()[member]
        spread = situation.posteriors.root[situation.groups.owner, sigma].norm(dim=-1).numpy()[member]
        gaps = np.diff(sample.kept.rows[:, self.spec.design.process.column], prepend=0)
        follows = np.diff(member, prepend=-1) == 0
        telling = (gaps < -np.log(FAST_CORRELATION) * timescale) | (spread < VAGUE_NOISE)
        return sample.by_group(follows * 1.0, follows * telling * 1.0)

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        if totals[1] < FEWEST_CLOSE_PAIRS * totals[0]:
            sigma = self._names.index("sigma")
            message = (
                "Readings are too far apart to tell the process from the noise, so the intervals of {} may be far "
                "too narrow. The fixed effects do not depend on that split. If you know sigma, give it a tight prior."
            )
            yield warning("not_gaussian", self._names[sigma - 2 : sigma + 1], message)

"""Rows that are likely to be misread, or that the quadrature handles badly."""

from collections.abc import Iterator

import numpy as np

from rvgal_engine.results.diagnostics import warning
from rvgal_engine.results.residuals import Check, Sample
from rvgal_kernels.tuning import HEAVIEST_SAFE_DF, SMALL_GROUP_ROWS
from rvgal_model.columns import Floats
from rvgal_model.design.response import marked_columns
from rvgal_model.families import FAMILIES
from rvgal_schemas.records.outputs import Diagnostic


class CensoringSide(Check):
    """A flag such as below_limit is 1 where -1 is meant. Then the rows said to lie above their limit are the lowest."""

    name = "censoring_side"

    @property
    def applies(self) -> bool:
        return self.spec.design.censoring is not None and not marked_columns(self.spec.settings)

    def statistics(self, sample: Sample) -> Floats:
        y, side = sample.kept.rows[:, 0], sample.kept.rows[:, self.spec.design.censoring]
        low, high = np.quantile(y[side == 0], [0.1, 0.9]) if (side == 0).any() else (-np.inf, np.inf)
        return sample.by_group(
            *np.array([side > 0, (side > 0) & (y <= low), side < 0, (side < 0) & (y >= high)], float)
        )

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        words = (("1", "above", "lowest", "below", "-1"), ("-1", "below", "highest", "above", "1"))
        for (marked, odd), (code, said, end, meant, other) in zip(totals.reshape(2, 2), words, strict=True):
            if odd >= max(3, 0.9 * marked):
                message = (
                    f"Where the censored column is {code}, the truth is taken to lie {said} the response, yet those "
                    f"responses are the {end}. If it lies {meant}, recode them as {other}."
                )
                yield warning("censoring_side", [], message)


class HeavyTailedGroups(Check):
    """A small group's effect has the noise's tails. Where those are near Cauchy's, no rule reaches far enough."""

    name = "heavy_tailed_groups"

    @property
    def applies(self) -> bool:
        return FAMILIES[self.spec.family].has_outliers and not self.spec.design.process

    def statistics(self, sample: Sample) -> Floats:
        is_heavy = float(sample.family.local[1].min().exp()) < HEAVIEST_SAFE_DF
        held = sample.situation.groups.count.numpy()
        return np.stack([np.ones(len(held)), is_heavy & (held <= SMALL_GROUP_ROWS)], 1)

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        if totals[1] > 0.1 * totals[0]:
            message = (
                f"With df under {HEAVIEST_SAFE_DF} and groups of {SMALL_GROUP_ROWS} rows or fewer, the quadrature "
                "misses part of each effect's tails. Check {} against MCMC."
            )
            yield warning("integration", ["sigma", "df"], message)

"""Whether successive residuals of a group are alike, in a model that takes them for independent.

Fitting a group's effects makes its residuals a little negatively correlated, so the test errs on the quiet side.
"""

import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from rvgal_engine.results.diagnostics import warning
from rvgal_engine.results.residuals import Check, Sample
from rvgal_kernels.tuning import LEAST_SERIAL_CORRELATION, SERIAL_CORRELATION_SDS
from rvgal_model.columns import Floats
from rvgal_model.formula.expressions import column
from rvgal_schemas.records.outputs import Diagnostic

TIME_NAME = re.compile(
    r"(?i)^t$|(^|[\W_])(time|timestamp|datetime|date|(second|minute|hour|day|week|month|year)s?)($|[\W_])"
)
KEEP_ORDER = {"column", "scale", "center", "log", "log1p", "log2", "log10", "sqrt"}


class SerialCorrelation(Check):
    name = "serial_correlation"

    @cached_property
    def time(self) -> tuple[int, str] | None:
        """The matrix column that orders a group's rows in time, and the data's name for it."""
        spec, design = self.spec, self.spec.design
        if design.time is not None and spec.time:
            return design.time, spec.time
        ordered = [
            (index, recipe.inputs[0])
            for index, recipe in enumerate(design.coder.recipes)
            if recipe.role == "predictor" and len(recipe.numbers) == 1 and not recipe.indicators
            if {node.operator for node in recipe.numbers[0].walk()} <= KEEP_ORDER
        ]
        dates = [each for each in ordered if each[1] in spec.settings.read.date_columns]
        return next(iter(dates + [each for each in ordered if TIME_NAME.search(each[1])]), None)

    @property
    def applies(self) -> bool:
        return not self.spec.design.process and self.time is not None

    def statistics(self, sample: Sample) -> Floats:
        assert self.time is not None
        member, times = sample.kept.member, sample.kept.rows[:, self.time[0]]
        score = sample.family.slopes(sample.family.prepare(sample.eta))[0].numpy()
        order = np.lexsort((times, member))
        # Each group's own spread, so that none outweighs the rest and units do not matter.
        spread = np.sqrt(sample.by_group(score**2)[:, 0] / sample.kept.count)
        residual, follows = (score / np.maximum(spread[member], 1e-150))[order], np.zeros(len(order), bool)
        follows[1:] = (np.diff(member) == 0) & (np.diff(times[order]) > 0)
        products = residual * np.roll(residual, 1) * follows
        return sample.by_group(products, products**2, follows * 1.0)

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        assert self.time is not None
        (total, squares, pairs), design = totals, self.spec.design
        if total > max(SERIAL_CORRELATION_SDS * np.sqrt(squares), LEAST_SERIAL_CORRELATION * pairs):
            term = f"ou({column(self.time[1]).text} | {':'.join(column(name).text for name in design.unit.columns)})"
            remedy = f"Use the formula '{self.spec.formula} + {term}'."
            if len(design.factors) > 1:
                remedy = f"{term} allows for that, in a formula with that one grouping factor."
            message = (
                f"Successive residuals of one {design.unit.name} have a correlation of {total / pairs:.2f}, which the "
                f"model takes for 0, so intervals can be far too narrow. {remedy}"
            )
            yield warning("serial_correlation", [], message)

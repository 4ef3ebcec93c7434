"""Whether the family suits the rows: overdispersion, excess zeros, heavy tails, and unequal noise between levels.

A row's quantile residual is the normal score of its rank in its own distribution. Were the random effects drawn from
their posterior, the residuals would be independent standard normals under the right model. Each statistic is instead
averaged over the effects, and over the ranks that a count or a censored row covers. That needs no random numbers, and
can only make it vary less, so the tests err on the quiet side.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.results.diagnostics import warning
from rvgal_engine.results.residuals import Check, Sample
from rvgal_kernels import tuning
from rvgal_kernels.families import Family
from rvgal_kernels.predict.fitted import fitted
from rvgal_model.columns import Floats
from rvgal_model.families import FAMILIES
from rvgal_model.formula.expressions import column
from rvgal_schemas.records.outputs import Diagnostic


class Totals(NamedTuple):
    """Sums over rows, each times its weight. A name with `variance` is of the one before, under the right model."""

    rows: float
    rows_variance: float  # the squared weights
    spread: float  # of z^2 - 1
    spread_variance: float
    tails: float  # of z^4 - 6 z^2 + 3
    outliers: float
    zeros: float
    expected_zeros: float
    zeros_variance: float
    shape_score: float  # the slope in the family's first parameter, if any, which takes up some excess of zeros
    shape_variance: float
    shape_covariance: float  # with the zeros


class Level(NamedTuple):
    name: str  # of the data's column
    label: str
    indicators: list[int]  # matrix columns
    is_set: bool  # whether the level has its one indicator set; if not, it has none of them


class Misfit(Check):
    name = "misfit"

    @cached_property
    def remedies(self) -> dict[str, str]:
        design = self.spec.design
        is_binary = FAMILIES[self.spec.family].support == "binary" and design.trials is None
        return {} if is_binary else dict(FAMILIES[self.spec.family].remedies)

    @cached_property
    def levels(self) -> list[Level]:
        """Of categorical predictors, and numbers that may be 0 or 1, which the noise could follow but does not."""
        recipes, found = self.spec.design.coder.recipes, []
        taken = {name for each in recipes if each.role == "dispersion" for name in (*each.inputs, *each.label_inputs)}
        plain = {index: each for index, each in enumerate(recipes) if each.role == "predictor"}
        for name, labels in self.spec.levels.items():
            own = {
                label: i
                for label in labels
                for i, each in plain.items()
                if not each.numbers and each.indicators == ((name, label),)
            }
            if own:
                found += [
                    Level(name, each, [own[each]] if each in own else [*own.values()], each in own) for each in labels
                ]
        for index, each in plain.items():
            if each.is_plain:
                found += [Level(each.inputs[0], str(value), [index], bool(value)) for value in (0, 1)]
        return [each for each in found if each.name not in taken and FAMILIES[self.spec.family].has_dispersion]

    @property
    def applies(self) -> bool:
        return bool(self.remedies or self.levels)

    def statistics(self, sample: Sample) -> Floats:
        family, rows = sample.family, sample.kept.rows
        mean, variance = fitted(sample.situation, torch.from_numpy(rows), torch.from_numpy(sample.kept.member))
        eta, weight = torch.stack([mean - variance.sqrt(), mean + variance.sqrt()]), family.weight.numpy()
        spread, tails, least = (each.numpy() for each in _scores(*family.rank_range(eta)))
        spreads = [weight, weight**2, weight * spread, (weight * spread) ** 2]
        zeros = _zero_terms(family, eta) if "excess_zeros" in self.remedies else np.zeros((6, len(rows)))
        by_group = [sample.by_group(*spreads, weight * tails, (least > tuning.OUTLIER_SDS).astype(float), *zeros)]
        for level in self.levels:
            member = rows[:, level.indicators].sum(1) == level.is_set
            by_group.append(sample.by_group(*(each * member for each in spreads)))
        return np.hstack(by_group)

    def findings(self, totals: Floats) -> Iterator[Diagnostic]:
        found, size = Totals(*totals[: len(Totals._fields)].tolist()), len(Totals._fields)
        if found.rows**2 <= tuning.FEWEST_JUDGED_ROWS * found.rows_variance:
            return
        unequal = list(self._unequal_noise(found, totals[size:].reshape(-1, 4)))
        yield from unequal
        if unequal:  # a mixture of noise levels has heavy tails too
            found = found._replace(tails=0.0)
        for code, test in (("overdispersion", _overdispersion), ("excess_zeros", _zeros), ("heavy_tails", _tails)):
            if code in self.remedies and (message := test(found)):
                yield warning(code, [], f"{message} Use {self.remedies[code]}.")

    def _unequal_noise(self, whole: Totals, by_level: Floats) -> Iterator[Diagnostic]:
        """Each level against all other rows."""
        bound = NormalDist().inv_cdf(1 - tuning.FALSE_ALARMS / (2 * len(by_level) or 1))
        for name in dict.fromkeys(level.name for level in self.levels):
            sums = {level.label: each for level, each in zip(self.levels, by_level, strict=True) if level.name == name}
            # Rows that are in no level show that the column is a measurement.
            if sum(each[0] for each in sums.values()) < whole.rows * (1 - 1e-9):
                continue
            scores = {label: _noise_ratio(each, np.array(whole[:4]) - each) for label, each in sums.items()}
            label = max(scores, key=lambda each: (round(scores[each][0], 6), scores[each][1]))
            sds, ratio = scores[label]
            if sds > bound:
                terms = " + ".join(filter(None, [(self.spec.settings.dispersion or "").strip("~ "), column(name).text]))
                message = (
                    f"Where {name} is {label}, residuals have {ratio:.2g} times the sd that they have elsewhere, so "
                    f'some intervals are too narrow and others too wide. Use dispersion = "~ {terms}".'
                )
                yield Diagnostic(code="unequal_noise", warning=True, parameters=[], message=message)


def _scores(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Over ranks from `lower` to `upper` [2, R]: the mean second and fourth Hermite polynomials, and the least |z|."""
    low, high = (torch.special.ndtri(rank.clamp(1e-15, 1 - 1e-15)) for rank in (lower, upper))
    at_low, at_high = ((-0.5 * z**2).exp() / math.sqrt(2 * math.pi) / (upper - lower) for z in (low, high))
    is_point, square = high - low < 1e-3, ((low + high) / 2) ** 2
    second = torch.where(is_point, square - 1, low * at_low - high * at_high)
    fourth = (low**3 - 3 * low) * at_low - (high**3 - 3 * high) * at_high
    fourth = torch.where(is_point, square * (square - 6) + 3, fourth)
    # A few gross outliers must not pass for wider noise.
    return second.clamp_max(tuning.LARGEST_SPREAD_SCORE).mean(0), fourth.mean(0), torch.maximum(low, -high).amin(0)


def _zero_terms(family: Family, eta: Tensor) -> Floats:
    """[6, R]: the rows' parts of the last six `Totals`."""
    zeros = type(family)(family.responses._replace(y=0 * family.y, weight=family.y**0), family.parameters)
    weight, prepared = family.weight, zeros.prepare(eta)
    chance = (zeros.log_density(prepared) + zeros.log_constant()).exp()
    score = at_zero = 0 * chance
    if len(family.parameters):
        score, at_zero = family.local_slopes(family.prepare(eta)).first[0], zeros.local_slopes(prepared).first[0]
    seen, expected = weight * (family.y == 0).expand_as(eta), weight * chance
    terms = [seen, expected, expected * (weight - expected), score, score**2, weight * expected * at_zero]
    return torch.stack(terms).mean(1).numpy()


def _overdispersion(found: Totals) -> str:
    if found.spread > max(tuning.MISFIT_SDS * found.spread_variance**0.5, tuning.LEAST_OVERDISPERSION * found.rows):
        ratio = 1 + found.spread / found.rows
        return f"Residuals have {ratio:.2f} times the variance that the family allows, so intervals are too narrow."
    return ""


def _zeros(found: Totals) -> str:
    """A score test, which allows for the shape having been fitted to the same rows."""
    excess, slope = found.zeros - found.expected_zeros, found.shape_covariance / max(found.shape_variance, 1e-300)
    variance = max(found.zeros_variance - slope * found.shape_covariance, found.zeros_variance / 10)
    # One row's weight is added, since a few rare zeros are far from normal.
    bound = tuning.MISFIT_SDS * variance**0.5 + found.rows_variance / found.rows
    if excess - slope * found.shape_score > bound and excess > tuning.LEAST_EXCESS_ZEROS * found.rows:
        seen, expected = found.zeros / found.rows, found.expected_zeros / found.rows
        return f"Of the counts, {seen:.0%} are zero, where the model expects {expected:.0%}."
    return ""


def _tails(found: Totals) -> str:
    harm = "They sway the estimates and widen the intervals."
    if found.outliers:
        where = f"in {found.outliers:,.0f} of the rows checked"
        return f"Outliers lie over {tuning.OUTLIER_SDS:g} sds from their expected values, {where}. {harm}"
    if found.tails > max(tuning.HEAVY_TAIL_SDS * (24 * found.rows_variance) ** 0.5, tuning.LEAST_KURTOSIS * found.rows):
        kurtosis = found.tails / found.rows
        return f"Large residuals are commoner than the family allows: the excess kurtosis is {kurtosis:.1f}. {harm}"
    return ""


def _noise_ratio(inside: Floats, outside: Floats) -> tuple[float, float]:
    """By how many standard errors two sets of rows differ, or 0 if too little to matter; and the ratio of their sds."""
    rows, squared_weights, spread, variance = np.stack([inside, outside], 1)
    if (rows**2 <= tuning.FEWEST_JUDGED_ROWS * squared_weights).any() or rows.min() < 1e-9 * rows.max():
        return 0.0, 1.0
    means = np.maximum(1 + spread / rows, 1e-12)
    # A level's own scatter can be small by chance, so it is taken for no less than that of all rows.
    scatter = np.maximum(variance, variance.sum() * squared_weights / squared_weights.sum())
    ratio, error = math.sqrt(means[0] / means[1]), math.sqrt((scatter / rows**2).sum())
    matters = max(ratio, 1 / ratio) > tuning.LEAST_NOISE_RATIO
    return float(abs(means[0] - means[1]) / max(error, 1e-12)) * matters, ratio

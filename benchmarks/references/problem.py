"""What both reference methods start from. Of rvgal, they use only the prior and the parameters' names."""

import numpy as np

from benchmarks.references.simulate import Floats, Scenario
from rvgal_model.design.matrix import Factor
from rvgal_model.spec import ModelSpec


class Problem:
    """Arrays made straight from the frame. The parameters are `centre + root @ t`, for t of about unit scale."""

    def __init__(self, found: Scenario, spec: ModelSpec) -> None:
        self.frame, self.spec = found.frame.assign(Intercept=1.0), spec
        frame = self.frame
        self.y, self.x = frame.y.to_numpy(float), frame[list(spec.design.fixed_names)].to_numpy(float)
        self.misses = frame.misses.to_numpy(float) if "misses" in frame else 1 - self.y
        self.offset = np.log(frame.exposure.to_numpy()) if "exposure" in frame else 0 * self.y
        self.index = {each.unconstrained: place for place, each in enumerate(spec.parameters)}
        self.codes = {f.name: frame.groupby(list(f.columns)).ngroup().to_numpy() for f in spec.design.factors}
        self.factors = sorted(spec.design.factors, key=lambda factor: self.codes[factor.name].max())
        self.working, self.weights = self._working_response()
        self.prior_root = np.linalg.cholesky(spec.prior_covariance)
        # Start from weighted least squares, with no row trusted to better than the effects' likely spread.
        size, spread = self.x.shape[1], self.y.var() if spec.family == "gaussian" else 1.0
        weights = np.sqrt(1 / (spread + 1 / np.maximum(self.weights, 0.2 / spread)))
        design = np.zeros((len(self.y), len(self.index)))
        design[:, :size] = weights[:, None] * self.x
        stacked = np.vstack([design @ self.prior_root, np.diag(np.where(np.arange(len(self.index)) < size, 1.0, 4.0))])
        gap = weights * (self.working - self.offset) - design @ spec.prior_mean
        q, r = np.linalg.qr(stacked)
        self.root = self.prior_root @ np.linalg.inv(r)
        self.centre = spec.prior_mean + self.root @ (q[: len(gap)].T @ gap)

    def centres(self, factor: Factor) -> Floats:
        """Of each random term's column: the prior is on the covariance of the effects there."""
        stated = self.spec.settings.prior.random_center
        return np.array([stated.get(f"{term}|{factor.name}", 0.0) for term in factor.terms])

    def random_columns(self, factor: Factor) -> Floats:
        return np.asarray(self.frame[list(factor.terms)].to_numpy(float) - self.centres(factor))

    def _working_response(self) -> tuple[Floats, Floats]:
        y, misses = self.y, self.misses
        if self.spec.family == "gaussian":
            return y, np.full(len(y), 1 / y.var())
        if self.spec.link == "log":
            return np.log(y + 0.5), y + 0.1
        return np.log((y + 0.5) / (misses + 0.5)), y * misses / (y + misses)

"""Joint draws from a published posterior. Everything that is worked out from draws starts here. Needs no torch."""

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.parameters.natural import to_natural
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Posterior


def natural_draws(spec: ModelSpec, record: Posterior, count: int, seed: int | None) -> Floats:
    """[count, d], in the user's units."""
    mean = np.array(record["mean"])
    covariance = np.array(record["covariance"]).reshape(len(mean), -1)
    sds = np.sqrt(covariance.diagonal())
    correlation = (covariance + covariance.T) / 2 / sds / sds[:, None]
    noise = np.random.default_rng(seed).multivariate_normal(0 * mean, correlation, count, check_valid="ignore")
    return to_natural(spec, mean + sds * noise)

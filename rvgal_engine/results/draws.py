"""Joint draws from a published posterior. Needs no torch."""

import numpy as np

from rvgal_model.columns import Floats
from rvgal_model.parameters.draws import WeightedDraws, gaussian_sample
from rvgal_model.parameters.natural import to_natural
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.outputs import Posterior


def natural_draws(spec: ModelSpec, record: Posterior, count: int, seed: int | None) -> Floats:
    """[count, d], in the user's units."""
    generator = np.random.default_rng(seed)
    if refinement := record["details"]["refinement"] if "details" in record else None:
        draws = WeightedDraws.from_bytes(refinement["proposal"], refinement["log_weights"])
        return to_natural(spec, draws.sample(count, generator))
    mean = np.array(record["mean"])
    return to_natural(spec, gaussian_sample(mean, np.reshape(record["covariance"], (len(mean), -1)), count, generator))

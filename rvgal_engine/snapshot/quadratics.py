"""Terms to and from their stored records."""

import torch

from rvgal_kernels.core.gaussians import Quadratic
from rvgal_schemas.records.checkpoints import QuadraticRecord


def quadratic_record(terms: Quadratic, index: int = 0, any_groups: bool = True) -> QuadraticRecord:
    centre, gradient, precision = (part.numpy()[index].ravel() for part in terms.fields())
    return QuadraticRecord(
        centre=centre.tolist(), gradient=gradient.tolist(), precision=precision.tolist() if any_groups else []
    )


def read_quadratic(stored: QuadraticRecord) -> Quadratic:
    size = len(stored["centre"])
    parts = stored["centre"], stored["gradient"], stored["precision"] or [0.0] * size**2
    centre, gradient, precision = (torch.tensor([part], dtype=torch.float64) for part in parts)
    return Quadratic(centre, gradient, precision.view(1, size, size))

"""From a model file to the kernels' terms."""

import numpy as np
import torch

from rvgal_kernels.core import structure
from rvgal_kernels.core.devices import choose_device
from rvgal_kernels.core.gaussians import Normal, Quadratic, root_of
from rvgal_kernels.families import FAMILIES, censored
from rvgal_kernels.fit.estimator import Prior
from rvgal_model.columns import Floats
from rvgal_model.design import matrix as design
from rvgal_model.errors import RvgalError
from rvgal_model.families import DISPERSION_SLOPE, OWN_PARAMETERS
from rvgal_model.spec import ModelSpec


def require_device(name: str) -> torch.device:
    if name not in ("auto", "cpu", "cuda"):
        raise RvgalError(f"The device must be auto, cpu or cuda, not {name!r}.")
    device = choose_device(name)
    if device is None:
        raise RvgalError("PyTorch finds no CUDA device. Use --device cpu, or install a driver and a CUDA build.")
    return device


def build_structure(spec: ModelSpec, device: torch.device) -> structure.Structure:
    layout, family = spec.design, FAMILIES[spec.family, spec.link]
    return structure.Structure(
        family if layout.censoring is None else censored(family),
        layout.fixed,
        _factor(layout.unit),
        _factor(layout.inner) if layout.inner else None,
        tuple(map(_factor, layout.crossed)),
        tuple(torch.zeros(0, dtype=torch.float64) for _ in layout.crossed),
        _family_logs(spec),
        structure.ONE if layout.trials is None else layout.trials,
        layout.offset,
        device,
        layout.process.column if layout.process else None,
        weights=structure.ONE if layout.weights is None else layout.weights,
        per_trial=layout.per_trial,
        censoring=layout.censoring,
        dispersion=layout.dispersion,
        dispersion_offset=layout.dispersion_offset,
    )


def _family_logs(spec: ModelSpec) -> tuple[bool, ...]:
    """A dispersion coefficient is the log of a ratio only if its column is a level's indicator."""
    kinds = [each.kind for each in spec.parameters if each.kind in OWN_PARAMETERS.keys() - {DISPERSION_SLOPE.kind}]
    columns = [spec.design.coder.recipes[index] for index in spec.design.dispersion]
    return (*(kind.startswith("log_") for kind in kinds), *(not each.numbers for each in columns))


def build_prior(spec: ModelSpec, built: structure.Structure) -> Prior:
    size, mean, covariance = built.core_size, spec.prior_mean, spec.prior_covariance
    core = normal_from(mean[:size], covariance[:size, :size])
    return Prior(
        Quadratic(core.mean, torch.zeros_like(core.mean), core.precision),
        normal_from(mean[size:], covariance[size:, size:]),
    )


def normal_from(mean: Floats, covariance: Floats) -> Normal:
    scale = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    inverse = np.linalg.inv(covariance / scale) / scale
    precision = torch.tensor((inverse + inverse.T) / 2)[None]
    return Normal(torch.tensor(mean)[None], precision, root_of(precision)[0])


def _factor(factor: design.Factor) -> structure.Factor:
    return structure.Factor(factor.term_columns, factor.entries, factor.code or 0, factor.centres)

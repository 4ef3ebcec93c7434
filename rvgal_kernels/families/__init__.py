"""Response families: a row's log density and its derivatives. Each subclass of `Family` registers itself."""

from rvgal_kernels.families import binomial, continuous, counts
from rvgal_kernels.families.base import FAMILIES, Family, Responses

__all__ = ["FAMILIES", "Family", "Responses", "binomial", "continuous", "counts"]

"""Response families: a row's log density and its derivatives. Each subclass of `Family` registers itself."""

from rvgal_kernels.families import binomial, continuous, counts, ordinal, student, zero_inflated
from rvgal_kernels.families.base import FAMILIES, Family, Responses
from rvgal_kernels.families.censored import censored

__all__ = [
    "FAMILIES",
    "Family",
    "Responses",
    "binomial",
    "censored",
    "continuous",
    "counts",
    "ordinal",
    "student",
    "zero_inflated",
]

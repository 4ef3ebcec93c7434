"""Terms that a revisit cannot recompute: those of frozen groups, and of groups on other workers.

A term is a parabola that is right only near its centre, and a few unusual groups can make one that curves
upwards. A search that trusted it would run away, so far from home it is replaced by a cautious stand-in.
"""

from dataclasses import replace

from torch import Tensor

from rvgal_kernels.core.gaussians import Quadratic, reflect_negative, root_of


def curves_down(terms: Quadratic, prior_precision: Tensor) -> Tensor:
    """[B]: whether the terms, with a margin, leave the prior a distribution."""
    return root_of(terms.precision + 0.5 * prior_precision)[1]


def bounded(terms: Quadratic, prior_precision: Tensor) -> Quadratic:
    """The terms with any upward curvature reflected. The slope at the centre is kept."""
    valid = curves_down(terms, prior_precision)
    if valid.all():
        return terms
    reflected = reflect_negative(terms.precision, prior_precision.diagonal(dim1=-2, dim2=-1))
    return terms.where(valid, replace(terms, precision=reflected))


def cautious(terms: Quadratic, prior_precision: Tensor, groups: Tensor) -> Quadratic:
    """Bounded, and also curved along its slope by the least information that so many groups with it could hold.

    Otherwise a steep and nearly straight term, as of a variance that is far too large, would be followed for ever.
    """
    slope = terms.gradient / groups.clamp_min(1).sqrt()[:, None]
    return replace(terms, precision=bounded(terms, prior_precision).precision + slope[:, :, None] * slope[:, None])

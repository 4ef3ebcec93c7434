"""The log-likelihood of Gaussian series at very many parameter points, row after row.

A scan does twice the recursion's work and holds every row's state. With thousands of points side by side, one row
already fills an operation, and the plain recursion stays in cache. Shapes use G groups, C points and J columns.
"""

import torch
from torch import Tensor

from rvgal_kernels.core.batched import Steps
from rvgal_kernels.core.groups import Groups, Padded, block_elements, plan_blocks
from rvgal_kernels.core.structure import ONE, Structure
from rvgal_kernels.integrate.block import pick
from rvgal_kernels.series.kalman import Start
from rvgal_kernels.series.past import Past
from rvgal_kernels.series.path import Series, log_marginal
from rvgal_kernels.tuning import FORGOTTEN_AFTER, RECURSION_ROWS, RECURSION_WIDTH_FRACTION


def series_values(structure: Structure, groups: Groups, points: Tensor) -> Steps[Tensor]:
    """[G, C]: as `Integrator.values`, at `points` [C, d]. The noise must be plain."""
    values, width = points.new_empty(len(groups), len(points)), block_elements(structure.device)
    width = int(width * RECURSION_WIDTH_FRACTION)
    for alike in plan_blocks(groups, 1, 1, block_elements(structure.device)):
        for index in alike[groups.count[alike].argsort(stable=True)].split(max(1, width // len(points))):
            members = groups.take(index)
            past = None if members.past is None else Past.of(structure, members.past)
            theta = points.T[..., None].contiguous().to(structure.device)
            values[index] = (yield from _filter(structure, members.padded(structure.device), past, theta)).T.cpu()
    return values


def _filter(structure: Structure, rows: Padded, past: Past | None, theta: Tensor) -> Steps[Tensor]:
    """[C, G]. Inside, the points come last, so that each row's numbers are broadcast along them."""
    head, columns = Series(structure, Padded(rows.columns[:, :1], None), past, theta), rows.columns
    start, size = head.start(head.mixing), 1 + structure.unit.size
    mean, variance, products, constant = (
        part.expand(*shape, *head.shape).mT.clone(memory_format=torch.contiguous_format)
        for part, shape in zip(start, ((size,), (1,), (size, size), ()), strict=True)
    )
    weight = structure.responses(columns, rows.row_weight).weight
    log_sigma, stationary = head.family.local[0].T, head.stationary.T
    constant -= weight.sum(0)[:, None] * log_sigma

    # The residual and the effects' loadings are `mixing` [J, k, C] of each row's k numbers.
    response = columns[0] if structure.offset is None else columns[0] - columns[structure.offset]
    numbers = torch.cat([response[None], pick(columns, (*structure.fixed, *structure.unit.term_columns))])
    mixing, fixed = theta.new_zeros(size, len(numbers), theta.shape[1]), len(structure.fixed)
    mixing[0, 0], mixing[0, 1 : 1 + fixed] = 1, -theta[:fixed, :, 0]
    if head.covariance:
        mixing[1:, 1 + fixed :] = head.covariance.lower[:, :, 0, :, 0].transpose(0, 1)

    assert structure.series is not None
    gaps = torch.cat([head.gaps, columns[structure.series].diff(dim=0).clamp_min(0) * columns[ONE, 1:]])
    rate, precision, variance, one = -head.rate.T, torch.exp(-2 * log_sigma), variance[0], theta.new_ones(())
    by_row = zip(numbers.permute(1, 2, 0).contiguous(), gaps[..., None], weight[..., None], strict=True)
    for count, (row, gap, own) in enumerate(by_row, 1):
        change = (gap * rate).clamp_min_(-FORGOTTEN_AFTER).expm1_()
        decay = change + 1
        variance.addcmul_(change.addcmul_(change, decay), variance - stationary)
        seen = own * precision
        spread = torch.addcmul(one, variance, seen)
        variance.div_(spread)
        error = (row @ mixing).sub_(mean.mul_(decay))
        weighted = error * seen
        mean.addcmul_(weighted, variance)
        products.addcmul_(weighted.div_(spread)[:, None], error)
        constant.sub_(spread.log_(), alpha=0.5)
        if count % RECURSION_ROWS == 0:
            yield
    return log_marginal(Start(mean, variance, products, constant))[0].T

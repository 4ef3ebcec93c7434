"""The Kalman filter of series with plain Gaussian noise, row after row, when only its end is wanted.

A scan does twice the recursion's work and holds every row's state. With many groups or points side by side, one row
already fills an operation, and the plain recursion stays in cache. Shapes use n rows, G groups, C points, J columns.
"""

from collections.abc import Iterator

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


def side_by_side(structure: Structure, groups: Groups, points: int) -> Iterator[Tensor]:
    """Indexes of groups of like length, as many as fill an operation."""
    budget = block_elements(structure.device)
    for alike in plan_blocks(groups, 1, 1, 4 * budget):
        blocks = int(len(alike) * points / (budget * RECURSION_WIDTH_FRACTION)) + 1
        yield from alike[groups.count[alike].argsort(stable=True)].tensor_split(min(blocks, len(alike)))


def head_of(structure: Structure, rows: Padded, past: Past | None, theta: Tensor) -> Series:
    """The first row alone, which knows the start and the parameters."""
    return Series(structure, Padded(rows.columns[:, :1], None), past, theta)


def run_to_end(head: Series, rows: Padded, columns: Iterator[Tensor], start: Start) -> Steps[Start]:
    """Filter `columns`, a [J, G, C or 1] for each row. The constant takes in the noise's, less `log_constant`.

    Inside, the points come last, so that a row's numbers are broadcast along them.
    """
    structure, size = head.structure, len(start.mean)
    assert structure.series is not None
    mean, (variance,), products, constant = (
        part.expand(*shape, *head.shape).mT.clone(memory_format=torch.contiguous_format)
        for part, shape in zip(start, ((size,), (1,), (size, size), ()), strict=True)
    )
    weights, log_sigma = structure.responses(rows.columns, rows.row_weight).weight, head.family.local[0]
    rate, stationary, precision = (
        each.T.contiguous() for each in (-head.rate, head.stationary, torch.exp(-2 * log_sigma))
    )
    gaps = torch.cat([head.gaps, rows.columns[structure.series].diff(dim=0).clamp_min(0) * rows.columns[ONE, 1:]])
    one = constant.new_ones(())
    for count, (row, gap, weight) in enumerate(zip(columns, gaps[..., None], weights[..., None], strict=True), 1):
        change = (gap * rate).clamp_min_(-FORGOTTEN_AFTER).expm1_()
        decay, seen = change + 1, weight * precision
        variance.addcmul_(change.addcmul_(change, decay), variance - stationary)
        spread = torch.addcmul(one, variance, seen)
        error = row - mean.mul_(decay)
        weighted = error * seen.div_(spread)
        mean.addcmul_(weighted, variance)
        variance.div_(spread)
        products.addcmul_(weighted[:, None], error)
        constant.sub_(spread.log_(), alpha=0.5)
        if count % RECURSION_ROWS == 0:
            yield
    return Start(mean.mT, variance.T[None], products.mT, constant.T - weights.sum(0) * log_sigma)


def series_values(structure: Structure, groups: Groups, points: Tensor) -> Steps[Tensor]:
    """[G, C]: as `Integrator.values`, at `points` [C, d]."""
    values, theta = points.new_empty(len(groups), len(points)), points.T[..., None].contiguous().to(structure.device)
    for index in side_by_side(structure, groups, len(points)):
        members = groups.take(index)
        rows, past = (
            members.padded(structure.device),
            None if members.past is None else Past.of(structure, members.past),
        )
        head = head_of(structure, rows, past, theta)
        end = yield from run_to_end(head, rows, _residuals_and_loadings(head, rows.columns), head.start(head.mixing))
        values[index] = log_marginal(end)[0].T.cpu()
    return values


def _residuals_and_loadings(head: Series, columns: Tensor) -> Iterator[Tensor]:
    """Each is a product of the row's numbers with a matrix of the parameters."""
    structure, theta, fixed = head.structure, head.theta[..., 0], len(head.structure.fixed)
    response = columns[0] if structure.offset is None else columns[0] - columns[structure.offset]
    numbers = torch.cat([response[None], pick(columns, (*structure.fixed, *structure.unit.term_columns))])
    matrix = theta.new_zeros(1 + structure.unit.size, len(numbers), theta.shape[1])
    matrix[0, 0], matrix[0, 1 : 1 + fixed] = 1, -theta[:fixed]
    if head.covariance:
        matrix[1:, 1 + fixed :] = head.covariance.lower[:, :, 0, :, 0].transpose(0, 1)
    return (row @ matrix for row in numbers.permute(1, 2, 0).contiguous())

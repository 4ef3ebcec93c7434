"""A series' old rows fold into one row of numbers: its `Past`."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from rvgal_kernels.condense.base import Condenser
from rvgal_kernels.condense.situation import Situation
from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule
from rvgal_kernels.core.structure import ONE, Structure
from rvgal_kernels.integrate.evaluate import node_count, rules_at
from rvgal_kernels.series.integrator import SeriesIntegrator
from rvgal_kernels.series.past import Past, flattened, quartic_for, smooth_root
from rvgal_kernels.series.path import Sites
from rvgal_kernels.series.recursion import head_of, run_to_end, side_by_side
from rvgal_kernels.series.sites import Fitted
from rvgal_kernels.tuning import (
    BEYOND_REACH_ERROR,
    CLEAR_INFORMATION,
    FEWEST_GROUPS_BY_ROW,
    FOLD_STRIDE,
    LEAST_IDLE_SERIES_ROWS,
    LEAST_PART,
    QUARTIC_BARRIER,
    QUARTIC_REACH,
    SITE_LOOKAHEAD,
    SLOW_GAP,
    UNSETTLING_ERROR,
    VAGUE_TIMESCALE,
)


class Fold(Condenser):
    can_slice = False

    def __init__(self, structure: Structure, columns: int) -> None:
        super().__init__(structure, columns)
        self.width, self.size = sum(Past.sizes(structure)), FOLD_STRIDE
        self.lookahead = 0 if structure.family.is_gaussian else SITE_LOOKAHEAD
        if structure.has_plain_noise:
            self.least_idle_rows = LEAST_IDLE_SERIES_ROWS

    def _by_group(self, stand_ins: Groups) -> Tensor:
        past = stand_ins.rows.new_zeros(len(stand_ins), self.width)
        past[stand_ins.count > 0] = stand_ins.packed()
        return past

    def combine(self, stand_ins: Groups, rows: Groups) -> Groups:
        past = self._by_group(stand_ins)
        return replace(rows, rows=rows.rows if len(rows.rows) else past.new_zeros(1, self.columns), past=past)

    def condense(self, stand_ins: Groups, rows: Groups, ahead: Groups, situation: Situation) -> Groups:
        structure, quartic = self.structure, quartic_for(self.structure)
        both = self.combine(stand_ins, rows.followed_by(ahead) if self.lookahead else rows)
        assert both.past is not None
        new, old = stand_ins.count == 0, Past(*both.past.T.split(Past.sizes(structure)))
        old.inherited[0] = self._errors(stand_ins, situation, 0).clamp_max(1e6)
        old.datum[1:, new] = both.rows[both.start[new]][:, structure.predictors].T
        theta, size = situation.theta[rows.owner], len(quartic.powers)
        part = self._parts(rows, old.rows[0], situation)
        points = theta[:, None] + torch.nn.functional.pad(
            quartic.stencil(part).permute(2, 1, 0).cpu(), (structure.size - size, 0)
        )
        found = theta.new_empty(len(rows), self.width)
        for index, integrator in self._blocks(both, points, rules_at(structure, (situation.fineness,))):
            found[index] = torch.cat(
                self._fold(integrator, rows.count[index].to(structure.device), part[:, index])
            ).T.cpu()
        return replace(rows, rows=found, start=torch.arange(len(rows)), count=torch.ones_like(rows.count))

    def _parts(self, rows: Groups, earlier: Tensor, situation: Situation) -> Tensor:
        """[D, G]: see `past`. The groups have had `earlier` [G] rows folded."""
        powers, posterior = quartic_for(self.structure).powers[:, 0].cpu(), situation.groups.owner[rows.owner]
        # A variance that is this part of the whole gives each row an information of (power x part)^2 / 2.
        information = situation.posteriors.precision.diagonal(0, -2, -1)[posterior, -len(powers) :].T
        part = (2 * information / situation.rows[posterior].clamp_min(1)).sqrt() / powers.abs()
        # Rows can say nothing of a timescale because it is far too short. A vague one must be long to be cheap
        # to lengthen.
        times = rows.rows[:, self.structure.series] if len(rows.rows) else torch.zeros(1)
        first, last = (times[each.clamp(0, len(times) - 1)] for each in (rows.start, rows.start + rows.count - 1))
        span = (last - first) * (earlier + rows.count) / (rows.count - 1).clamp_min(1)
        timescales = span * situation.theta[rows.owner, 1 - len(powers)].neg().exp()
        vagueness = situation.posteriors.root[posterior, 1 - len(powers)].square().sum(-1) / VAGUE_TIMESCALE**2
        part[1] = torch.maximum(part[1], torch.where(rows.count > 1, timescales, 1).minimum(vagueness))
        # Rows tell a slow process's variance times its rate long before either. Along that ridge a quartic has false
        # peaks, unless it is in the log of the variance itself.
        slow = timescales < SLOW_GAP * (earlier + rows.count)
        part[0] = torch.where(slow & (information[:2] > CLEAR_INFORMATION).all(0), 1, part[0])
        return part.clamp(LEAST_PART, 1).to(self.structure.device)

    def _blocks(
        self, groups: Groups, points: Tensor, rules: tuple[Rule, ...]
    ) -> Iterator[tuple[Tensor, SeriesIntegrator]]:
        structure, count = self.structure, points.shape[1]
        plan = (index for index, _ in SeriesIntegrator.plan(structure, groups, count, node_count(rules)))
        for index in side_by_side(structure, groups, count) if self._goes_by_row(len(groups)) else plan:
            theta = points[index].permute(2, 1, 0).contiguous().to(structure.device)
            yield index, SeriesIntegrator(structure, groups.take(index), theta, rules)

    def _goes_by_row(self, groups: int) -> bool:
        return self.structure.has_plain_noise and groups >= FEWEST_GROUPS_BY_ROW

    def _fold(self, integrator: SeriesIntegrator, count: Tensor, part: Tensor) -> Past:
        structure, columns, old = self.structure, integrator.rows.columns, integrator.past
        assert old is not None and structure.series is not None
        step = torch.arange(columns.shape[1], device=count.device)[:, None]
        folding, time = (
            (step < count)[:, None, None],
            columns[structure.series].gather(0, (count - 1).clamp_min(0)[None]),
        )
        x = (columns[[ONE, *structure.predictors]] - old.datum[:, None]).transpose(0, 1)[:, :, None]
        first = integrator.first_point()
        # Residuals are taken about the group's own coefficients, or their squares would cancel.
        shift = -first.path.averaged(first.path.series.mixing)[:-1, 0, 0]
        centre = old.centre + shift
        fitted = (x * centre[:, None]).sum(1, keepdim=True)
        if structure.offset is not None:
            fitted += columns[structure.offset][:, None, None]
        mixing = torch.eye(len(centre) + 1, dtype=x.dtype, device=x.device)[..., None].repeat(1, 1, len(count))
        mixing[:-1, -1] = -shift

        def at_cut(found: Fitted) -> Tensor:
            series, (target, precision) = found.path.series.until(folding), found.path.sites
            own = torch.cat([x.expand(-1, -1, *series.shape), (target - fitted).expand_as(series.eta)], 1)
            end = series.run(Sites(target, precision * folding), own, mixing[:, :, None].expand(-1, -1, *series.shape))[
                2
            ]
            constant = ((found.corrections + series.family.log_constant()) * folding).sum((0, 1))
            return flattened(end._replace(constant=end.constant + constant))

        if self._goes_by_row(len(count)):  # no row is looked ahead at
            head = head_of(structure, integrator.rows, old, integrator.theta)
            own = torch.cat([x, columns[0][:, None, None] - fitted], 1).mT.contiguous()
            start = head.start(mixing[:, :, None].expand(-1, -1, *head.shape))
            end = finish(run_to_end(head, integrator.rows, iter(own), start))
            constant = first.path.series.family.log_constant().sum((0, 1))
            values = flattened(end._replace(constant=end.constant + constant))
        else:
            values = integrator.ask(integrator.theta, at_cut, first)
        size = len(mixing)
        products = values[size + 1 : -1].unflatten(0, (size, size))
        if not structure.family.is_log_concave:
            # Its weakest sites add vast amounts to the residual's square, which the constant takes back. A root would
            # spoil that, so the square is set to a modest number, well above what the other columns explain of it.
            explained = _explained(products[:, :, 0])
            modest = 2 * explained.abs() + old.rows[0] + count + 10
            values[-1] -= (products[-1, -1] - modest) / 2
            products[-1, -1] = modest
        # These cancel, and keep the residual of a very few rows from depending on the other columns.
        products[-1, -1] += old.rows == 0
        values[-1] += (old.rows == 0) / 2
        numbers = [
            values[-1:] - products[-1, -1:] / 2,
            values[: size + 1],
            smooth_root(products).flatten(0, 1),
            values[-1:],
        ]
        values = torch.cat(numbers).nan_to_num(0)
        coefficients = torch.tensordot(quartic_for(structure).fit, values - values[:, :1], ([1], [1]))
        coefficients[0] += values[:, 0]
        h, rows = first.path.series.h[:, 0].expand_as(old.anchor), old.rows + count
        earlier, gap = old.rows / rows, old.origin - h
        scatter = earlier * (old.scatter + (1 - earlier) * gap**2)
        # More rows dilute a small error. A large one may hold the estimate in a wrong place, where all later rows fold.
        inherited = torch.where(old.inherited > UNSETTLING_ERROR, old.inherited, old.inherited * earlier.sqrt())
        where = (old.datum, centre, h, part, h + earlier * gap, scatter, inherited)
        return Past(
            rows, torch.where(count > 0, time, old.time), *where, coefficients[:, 0], coefficients[:, 1:].flatten(0, 1)
        )

    def errors(self, stand_ins: Groups, situation: Situation) -> Tensor:
        return self._errors(stand_ins, situation, 1)

    def _errors(self, stand_ins: Groups, situation: Situation, spread: float) -> Tensor:
        """The term that the quartic lacks is about its highest terms, times how far their own variables have moved.

        It is taken `spread` sds to either side of the estimate.
        """
        structure, quartic, device = self.structure, quartic_for(self.structure), self.structure.device
        past, size = Past.of(structure, self._by_group(stand_ins)), len(quartic.powers)
        posterior = situation.groups.owner[stand_ins.owner]
        # The root is upper triangular, so its last rows are h's alone.
        root = situation.posteriors.root[posterior, -size:, -size:].permute(1, 2, 0).to(device)
        h, sides = situation.theta[stand_ins.owner, -size:].T.to(device), spread * torch.cat([root, -root], 1)
        away = torch.copysign((h - past.origin).square().add(past.scatter).sqrt(), h - past.origin)[:, None]
        u, slope = quartic.coordinates(away + sides, past.part)
        highest = past.overall * quartic.is_highest[:, None]
        reach = torch.nn.functional.pad(u.abs(), (0, 0, 0, 0, 1, 0))[quartic.variables].amax(0)
        slopes = quartic.gradient(u, highest[:, None] * reach) * slope
        slopes += (6 * QUARTIC_BARRIER * past.rows * u.pow(5) * slope).copysign(slopes)
        moves = (root[:, :, None] * slopes[:, None]).sum(0).square().sum(0).mean(0).sqrt()
        errors = (moves / past.rows[0].clamp_min(1)).cpu() * situation.rows[posterior]
        # Effects and refinement ask for the past at draws far out, where the quartic must still hold.
        far = quartic.coordinates(away + 3 * sides, past.part)[0].abs().amax((0, 1))
        errors += (BEYOND_REACH_ERROR * (far - QUARTIC_REACH).clamp_min(0) * (past.rows[0] > 0)).cpu()
        # A vague timescale marks a ridge between the process and the noise, which no one quartic follows.
        errors += ((root[1].norm(dim=0) - VAGUE_TIMESCALE / 2).clamp_min(0) * (past.rows[0] > 0)).cpu()
        return torch.maximum(errors.nan_to_num(torch.inf, torch.inf), past.inherited[0].cpu())


def _explained(products: Tensor) -> Tensor:
    """[G]: how much of the last column's square the others explain, from `products` [J, J, G]."""
    products = products.permute(2, 0, 1).nan_to_num(0, 0, 0)
    scale = products.diagonal(0, -2, -1)[:, :-1, None].sqrt().clamp_min(1e-150)
    cross = products[:, :-1, -1:] / scale
    inverse: Tensor = torch.linalg.pinv(products[:, :-1, :-1] / scale / scale.mT, rtol=1e-11, hermitian=True)
    return (cross.mT @ inverse @ cross)[:, 0, 0]

"""Answers about single groups: their effects, predictions, and how surprising their new rows are."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.importance import states_at
from rvgal_engine.results.levels import level_columns
from rvgal_engine.results.summary import now
from rvgal_engine.rows.batch import Batch, spans, split_name
from rvgal_kernels.core.batched import finish
from rvgal_kernels.core.gaussians import Normal, Quadratic
from rvgal_kernels.core.groups import Groups
from rvgal_kernels.core.rules import Rule, balanced_normals
from rvgal_kernels.core.structure import Structure
from rvgal_kernels.families.ordinal import Ordinal
from rvgal_kernels.integrate.evaluate import rules_at
from rvgal_kernels.predict import effects, noise, predictive
from rvgal_kernels.predict.limits import response_limits
from rvgal_kernels.tuning import (
    EFFECT_DRAWS,
    FEWEST_GROUPS_TO_JUDGE,
    MOST_SCORED_ROWS,
    PREDICTED_ROWS_AT_ONCE,
    PREDICTION_DRAWS,
    SURPRISE_DRAWS,
)
from rvgal_model.columns import Floats, Ints
from rvgal_model.parameters.draws import WeightedDraws, covariance_root
from rvgal_schemas.records.outputs import GroupUpdate


class View(NamedTuple):
    """One posterior at one moment."""

    structure: Structure
    state: Normal
    mean: Tensor  # the state, then the crossed factors' covariance parameters
    covariance: Tensor
    rules: tuple[Rule, ...]
    refined: WeightedDraws | None  # which then replaces the Gaussian
    likelihood: Quadratic | None  # from which its crossed effects follow

    @classmethod
    def of(cls, model: LiveModel, index: int) -> "View":
        posteriors, likelihood = model.posteriors, None
        posteriors.refresh()
        rules = rules_at(posteriors.structure, tuple(posteriors.anchors.rules[index].tolist()))
        own, refined = posteriors.estimates.take(torch.tensor([index])), model.refinements.draws(index)
        if refined and posteriors.structure.crossed:
            likelihood = posteriors.likelihood(np.array(posteriors.shares_of[index]), own.state.mean)
        return cls(posteriors.structure, own.state, own.mean[0], own.covariance[0], rules, refined, likelihood)

    def draws(self, count: int) -> Tensor:
        """[at least `count`, d + r]: the same on every call."""
        count = max(count, 4 * len(self.mean))
        if self.refined:
            points = self.refined.matched(count)
            states = finish(states_at(self.structure, self.likelihood, points))[0]
            return torch.cat([states, torch.from_numpy(points[:, self.structure.core_size :])], 1)
        root = torch.from_numpy(covariance_root(self.covariance.numpy()))
        return self.mean + balanced_normals(count, len(root)) @ root.T

    def effects(self, groups: Groups) -> list[effects.Effects]:
        draws = self.draws(EFFECT_DRAWS)[:, : self.structure.size] if self.refined else None
        return effects.summarise(self.structure, groups, self.state, self.rules, draws)


def group_effects(model: LiveModel, index: int, groups: Ints) -> Iterator[dict[str, Any]]:
    """One row for each term of each of these groups, of their inner groups, and of every crossed level."""
    design, view = model.spec.design, View.of(model, index)

    def rows(factor: Any, label: str, values: list[list[float]]) -> Iterator[dict[str, Any]]:
        for term, mode, mean, sd in zip(
            design.unit_terms if factor is design.unit else factor.terms, *values, strict=True
        ):
            yield {"factor": factor.name, "group": label, "term": term, "mean": mean, "sd": sd, "mode": mode}

    tables = view.effects(model.working(groups)) if len(groups) else []
    for factor, table in zip(design.factors, tables, strict=False):
        for group, code, values in zip(
            groups[table.group.numpy()], table.code.tolist(), table.values.tolist(), strict=True
        ):
            label = split_name(model.groups.names[group])[1]
            yield from rows(
                factor,
                label if factor is design.unit else f"{label}:{model.groups.inner_names[group][code]}",
                values,
            )
    means, sds = view.mean, view.covariance.diagonal().sqrt()
    if view.refined and design.crossed:
        sds, means = torch.std_mean(view.draws(PREDICTION_DRAWS), 0)
    for factor, levels, start in zip(
        design.crossed, model.posteriors.levels, view.structure.level_starts, strict=False
    ):
        for place, label in sorted(enumerate(levels.values()), key=lambda pair: pair[1]):
            own = slice(start + place * len(factor.terms), start + (place + 1) * len(factor.terms))
            yield from rows(factor, label, [means[own].tolist(), means[own].tolist(), sds[own].tolist()])


def held_groups(model: LiveModel, index: int) -> dict[str, int]:
    """A posterior's groups by their labels."""
    live = model.live()
    return {
        split_name(model.groups.names[group])[1]: group
        for group in live[model.share_of(live, "posterior") == index].tolist()
    }


def groups_named(model: LiveModel, names: list[str], member: Ints, rows: Floats) -> Groups:
    """The groups that `rows` are to be compared with; one that is not held is empty. `member` is each row's."""
    groups, earliest = model.groups.find(names), np.full(len(names), np.inf)
    if process := model.spec.design.process:
        np.minimum.at(earliest, member, rows[:, process.column])
    held = np.flatnonzero(groups >= 0)
    return model.stand_ins.reaching_back(groups[held], earliest[held]).spread(torch.from_numpy(held), len(names))


def predict(model: LiveModel, index: int, names: list[str], rows: Floats, level: float) -> list[dict[str, Any]]:
    """For each row: its expected response with an interval, and an interval for the response itself."""
    keys = list(zip(names, map(bytes, np.ascontiguousarray(rows)), strict=True))
    distinct = {key: place for place, key in enumerate(keys)}
    found = _predict(model, index, [name for name, _ in distinct], rows[list(distinct.values())], level)
    return list(map(dict(zip(distinct, found, strict=True)).__getitem__, keys))


def _predict(model: LiveModel, index: int, names: list[str], rows: Floats, level: float) -> list[dict[str, Any]]:
    view, tails = View.of(model, index), [(1 - level) / 2, (1 + level) / 2]
    source, found = noise.common(view.structure, draws := view.draws(PREDICTION_DRAWS)), []
    for first in range(0, len(names), PREDICTED_ROWS_AT_ONCE):
        own, places = names[first : first + PREDICTED_ROWS_AT_ONCE], dict[str, int]()
        group = torch.tensor([places.setdefault(name, len(places)) for name in own])
        part = torch.tensor(rows[first : first + PREDICTED_ROWS_AT_ONCE])
        known = groups_named(model, list(places), group.numpy(), part.numpy())
        eta, family = simulated = predictive.simulate(view.structure, known, part, group, draws, view.rules, source)
        limits = response_limits(simulated, torch.tensor(tails, dtype=eta.dtype)).numpy()
        expected = family.mean(eta).numpy()
        columns = {
            "mean": expected.mean(0),
            **dict(zip(("mean_lower", "mean_upper"), np.quantile(expected, tails, 0), strict=True)),
            **dict(zip(("lower", "upper"), limits, strict=True)),
            "known_group": known.is_filled[group].numpy(),
        }
        if isinstance(family, Ordinal):
            probabilities = family.level_probabilities(eta).mean(1).numpy()
            columns = level_columns(model.spec.design.response_levels, columns, probabilities)
        found += [
            dict(zip(columns, row, strict=True)) for row in zip(*(c.tolist() for c in columns.values()), strict=True)
        ]
    return found


class Arrivals:
    """Made before a batch is applied; afterwards it reports on each group that gained rows."""

    def __init__(self, model: LiveModel, batch: Batch) -> None:
        self.model, self.batch = model, batch.take(batch.count > 0)
        self.names = list(dict.fromkeys(self.batch.names))
        place = {name: position for position, name in enumerate(self.names)}
        member = np.repeat(np.array([place[name] for name in self.batch.names], np.int64), self.batch.count)
        self.earlier = groups_named(model, self.names, member, self.batch.rows)
        posteriors, self.views = model.posteriors, {}
        for by in {split_name(name)[0] for name in self.names} & posteriors.index.keys():
            if posteriors.total(index := posteriors.index[by], "groups", "frozen_groups") >= FEWEST_GROUPS_TO_JUDGE:
                self.views[by] = View.of(model, index)

    def updates(self, accepted: set[int]) -> Iterator[tuple[int, GroupUpdate]]:
        """Each update with its partition. `accepted` are the origins of the records that were kept."""
        model, place = self.model, {name: position for position, name in enumerate(self.names)}
        pairs = zip(self.batch.origin.tolist(), self.batch.names, strict=True)
        batch = self.batch.take(np.array([o in accepted and n in model.groups.index_of for o, n in pairs], bool))
        group = np.repeat(np.array([place[name] for name in batch.names], np.int64), batch.count)
        order, count = group.argsort(kind="stable"), np.bincount(group, minlength=len(self.names))
        scored, ends = count.clip(max=MOST_SCORED_ROWS), count.cumsum()
        members: dict[str, list[int]] = {}
        for position in np.flatnonzero(count).tolist():
            members.setdefault(split_name(self.names[position])[0], []).append(position)
        generator, earlier = torch.Generator().manual_seed(0), self.earlier

        for by, positions in members.items():
            after = View.of(model, model.posteriors.index[by])
            before = self.views.get(by, after)
            draws = before.draws(SURPRISE_DRAWS)
            for part in np.array_split(positions, 1 + len(positions) // 128):
                rows = torch.from_numpy(batch.rows[order[spans(ends[part] - scored[part], scored[part])]])
                member = torch.repeat_interleave(torch.from_numpy(scored[part]))
                known = earlier.take(torch.from_numpy(part))
                density, surprise = predictive.surprise(
                    before.structure, known, rows, member, draws, before.rules, generator
                )
                # Rows beyond floating point are as surprising as can be.
                scores = torch.stack([density.nan_to_num(-1e300), surprise.nan_to_num(1e300)], 1)
                groups = np.array([model.groups.index_of[self.names[position]] for position in part])
                values = after.effects(model.working(groups))[0].values
                held = zip(groups, model.counts(groups)["rows"], model.share_of(groups, "partition"), strict=True)
                for (own, total, partition), new, score, (_, mean, sd) in zip(
                    held, count[part], scores.tolist(), values.tolist(), strict=True
                ):
                    update = GroupUpdate(
                        model=model.spec.name,
                        by=by,
                        group=split_name(model.groups.names[own])[1],
                        updated_at=now(),
                        rows=int(total),
                        new_rows=int(new),
                        log_density=score[0],
                        surprise=score[1],
                        terms=list(model.spec.design.unit_terms),
                        mean=mean,
                        sd=sd,
                    )
                    yield int(partition), update

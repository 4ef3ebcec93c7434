"""Shards to and from `Share` records, and taking over a partition whose rows have been loaded."""

import json
from dataclasses import asdict
from functools import reduce
from typing import Any

import numpy as np
import torch

from rvgal_engine.live_model import LiveModel
from rvgal_engine.posterior.posteriors import Posteriors, Tally
from rvgal_kernels.core.gaussians import Quadratic, root_of
from rvgal_kernels.fit.anchor import Anchor
from rvgal_model.design.matrix import level_code
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.checkpoints import FORMAT, Share

LARGEST_STATE = 580  # a share holds three matrices, and a message 8 MiB
MEASURES = ("bend", "skew", "node_error")


def keying(spec: ModelSpec) -> str:
    return json.dumps([spec.design.unit.columns, spec.by, spec.method])


def export_shares(posteriors: Posteriors, shards: list[int]) -> list[Share]:
    posteriors.refresh()
    spec, estimator = posteriors.spec, posteriors.estimator
    index = torch.tensor(shards, dtype=torch.int64)
    parent = estimator.shards.parent[index]
    terms, frozen = _records(estimator.terms.take(index)), _records(estimator.frozen.take(index))
    anchors = _records(estimator.anchor.take(parent))
    stale, stuck = estimator.status.stale[parent].tolist(), estimator.stuck[parent].tolist()
    shares = []
    for place, shard in enumerate(posteriors.shards[shard] for shard in shards):
        if not shard.tally.frozen_groups:
            frozen[place]["precision"] = []
        shares.append(
            Share(
                format=FORMAT,
                model=spec.name,
                by=shard.by,
                partition=shard.partition,
                fingerprint=spec.fingerprint,
                keying=keying(spec),
                tally=asdict(shard.tally) | {"digest": (shard.tally.digest + 2**63) % 2**64 - 2**63},
                levels=[list(levels.values()) for levels in posteriors.levels],
                terms=terms[place],
                frozen=frozen[place],
                anchor=anchors[place],
                stale=stale[place],
                stuck=stuck[place],
            )
        )
    return shares


def _records(batched: Quadratic | Anchor) -> list[dict[str, Any]]:
    fields = {name: value for name, value in vars(batched).items() if name != "root"}
    columns = [(value.flatten(1) if value.dim() > 2 else value).tolist() for value in fields.values()]
    return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]


def fold_shares(model: LiveModel, shares: list[Share]) -> None:
    """Take in the counts and terms of partitions that are not owned. One share for each shard, at most."""
    if not shares:
        return
    posteriors, fingerprint = model.posteriors, model.spec.fingerprint
    estimator = posteriors.estimator
    for share in shares:
        if share["fingerprint"] == fingerprint:
            _refuse_oversized(posteriors, _levels(share))
            posteriors.learn_levels(_levels(share))
    shards = posteriors.shards_for([(share["by"], share["partition"]) for share in shares])
    parts = []
    for index, share in zip(shards.tolist(), shares, strict=True):
        shard, tally = posteriors.shards[index], Tally(**share["tally"] | {"digest": share["tally"]["digest"] % 2**64})
        if tally.digest != shard.tally.digest:
            estimator.status.revisits[shard.posterior] = 0
        shard.tally, shard.stuck, shard.outdated = tally, share["stuck"], share["fingerprint"] != fingerprint
        parts.append(_read(posteriors, share, shard.posterior))
    terms, frozen, anchors, stale = zip(*parts, strict=True)
    joined = reduce(Quadratic.join, terms), reduce(Quadratic.join, frozen), reduce(Anchor.join, anchors)
    estimator.set_remote(torch.from_numpy(shards), *joined, torch.tensor(stale))
    posteriors.mark(shards.tolist())


def _refuse_oversized(posteriors: Posteriors, levels: list[dict[float, str]]) -> None:
    """Workers that admit levels at the same moment can pass the limit together, before they hear of each other's."""
    spec = posteriors.spec
    parts = zip(spec.design.crossed, posteriors.levels, levels, strict=True)
    effects = sum(len(factor.terms) * len(known.keys() | new.keys()) for factor, known, new in parts)
    if posteriors.estimator.structure.core_size + effects > LARGEST_STATE:
        raise RvgalError(
            f"Together the workers have admitted {effects:,} crossed effects to {spec.name!r}, far beyond its limit of "
            f"{spec.limits.levels} and too many for a checkpoint. Name the factor with most levels as `unit`, give the "
            "model a new name in place of this one, and produce its data again."
        )


def _levels(share: Share) -> list[dict[float, str]]:
    return [{level_code(label): label for label in labels} for labels in share["levels"]]


def _read(posteriors: Posteriors, share: Share, posterior: int) -> tuple[Quadratic, Quadratic, Anchor, bool]:
    """A share's terms, frozen terms and anchor in this worker's layout, and whether the terms are stale."""
    structure, fallback = posteriors.estimator.structure, posteriors.estimator.anchor.take(torch.tensor([posterior]))
    if share["fingerprint"] != posteriors.spec.fingerprint:
        return Quadratic.zeros(1, structure.size), Quadratic.zeros(1, structure.size), fallback, True
    size = len(share["terms"]["centre"])

    def tensor(values: Any) -> torch.Tensor:
        return torch.from_numpy(np.array([values], np.float64))

    def quadratic(record: dict[str, list[float]]) -> Quadratic:
        precision = tensor(record["precision"] or [0.0] * size**2).view(1, size, size)
        return Quadratic(tensor(record["centre"]), tensor(record["gradient"]), precision)

    terms, frozen, stored = quadratic(share["terms"]), quadratic(share["frozen"]), share["anchor"]
    if size < structure.size:
        positions = structure.positions_of(tuple(tensor(list(codes))[0] for codes in _levels(share)))
        return terms.embed(positions, structure.size), frozen.embed(positions, structure.size), fallback, True
    precision = tensor(stored["precision"]).view(1, size, size)
    anchor = Anchor(
        *(tensor(stored["mean"]), precision, root_of(precision)[0]),
        *(torch.tensor([stored["levels"]]), torch.tensor([stored["spread"]])),
        *(tensor(stored[name]) for name in MEASURES),
    )
    return terms, frozen, anchor, share["stale"]


def check_rebuildable(spec: ModelSpec, share: Share, rebuild: bool) -> None:
    """Refuse state from another model file, unless asked to rebuild and able to."""
    if share["fingerprint"] == spec.fingerprint:
        return
    problem = f"The model file of {spec.name!r} has changed since its state was stored."
    afresh = "give the changed model a new name and produce its data again"
    if share["keying"] != keying(spec):
        raise RvgalError(f"{problem} Its grouping, by or method differs, which no rebuild can follow: {afresh}.")
    if share["tally"]["frozen_groups"]:
        raise RvgalError(f"{problem} Frozen groups cannot be rebuilt, as their rows are gone: {afresh}.")
    if not rebuild:
        raise RvgalError(f"{problem} Put the old file back, or pass --rebuild to refit from the kept rows.")


def take_over(
    model: LiveModel, partitions: set[int], level_names: dict[str, dict[float, str]], *, exact: bool = True
) -> None:
    """Own partitions whose shares have been folded and whose rows have been loaded, checking one by the other.

    A reader of a running model sees the two at different moments, so it passes `exact=False` to go by the rows.
    """
    posteriors, store, design = model.posteriors, model.store, model.spec.design
    shards = [index for index, shard in enumerate(posteriors.shards) if shard.partition in partitions]
    if model.spec.window is not None:  # a record stays stored until its last row has expired
        outdated = np.array([shard.outdated for shard in posteriors.shards], bool)
        clocks = np.array([-np.inf if shard.tally.clock is None else shard.tally.clock for shard in posteriors.shards])
        cutoff = np.where(outdated, -np.inf, clocks - model.spec.window)[store.table["shard"]]
        slots = np.flatnonzero((store.table["count"] > 0) & (store.table["earliest"] <= cutoff))
        stored = store.read(slots)
        model.write(stored.keep(stored.rows[:, design.time] > np.repeat(cutoff[slots], stored.count)))

    table, found = store.table, np.zeros((3, len(posteriors.shards)), np.int64)
    for total, values in zip(found, (np.sign(table["count"]), table["count"], table["digest"]), strict=True):
        np.add.at(total, table["shard"], values.view(np.int64))
    for index in shards:
        shard, (groups, rows, digest) = posteriors.shards[index], found[:, index].tolist()
        if shard.outdated and groups == shard.tally.groups:
            shard.tally, shard.outdated = Tally(groups, rows, digest=digest % 2**64), False
        elif not exact:
            shard.tally.groups, shard.tally.rows = groups, rows
            if not shard.tally.frozen_groups:
                shard.tally.digest = digest % 2**64
            posteriors.estimator.shards.stale[index] = True
        elif (groups, rows) != (shard.tally.groups, shard.tally.rows):
            raise RvgalError(
                f"Partition {shard.partition} of the groups topic holds {rows:,} rows of {model.spec.name!r} in "
                f"{groups:,} groups, but its checkpoint counts {shard.tally.rows:,} in {shard.tally.groups:,}. State "
                "has been deleted, or this restore outlasted delete.retention.ms. Start the worker again; if the "
                "counts still differ, produce the data again under a new model name."
            )
    posteriors.mark(shards)
    for index in shards:
        posteriors.estimator.take_over(index)
    if design.crossed:  # a rebuild may bring levels that no checkpoint names
        kept = store.read(np.flatnonzero(table["count"] > 0)).rows
        known = [
            levels | level_names.get(f.name, {}) for f, levels in zip(design.crossed, posteriors.levels, strict=True)
        ]
        used = [np.unique(kept[:, factor.code]).tolist() for factor in design.crossed]
        posteriors.learn_levels(
            [{code: names[code] for code in codes} for names, codes in zip(known, used, strict=True)]
        )
    model.owned |= partitions
    model.revisits.cancel()
    posteriors.mark(shards)

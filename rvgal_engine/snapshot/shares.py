"""Shares to and from their stored records."""

import json
from typing import Any

import numpy as np
import torch

from rvgal_engine.posterior.posteriors import Posteriors, tensor
from rvgal_engine.posterior.shares import COUNTS, MEASURES
from rvgal_engine.snapshot.quadratics import quadratic_record, read_quadratic
from rvgal_engine.snapshot.refinement import export_refinement, fold_refinement
from rvgal_engine.state import State
from rvgal_kernels.core.gaussians import Quadratic, root_of
from rvgal_kernels.fit.anchor import Anchor, cubature_root
from rvgal_kernels.tuning import MANY_EFFECTS, RULES_VERSION, WITNESSES
from rvgal_model.errors import RvgalError
from rvgal_model.labels import level_code
from rvgal_model.spec import ModelSpec
from rvgal_schemas.records.checkpoints import SHARE, AnchorRecord, Share, signed

LARGEST_STATE = 580  # a share holds three matrices, and a message 8 MiB


def keying(spec: ModelSpec) -> str:
    return json.dumps([spec.design.unit.columns, spec.by, spec.method])


def export_shares(state: State, shares: list[int]) -> list[Share]:
    spec, posteriors, records = state.spec, state.posteriors, []
    posteriors.refresh()
    stuck = posteriors.stuck
    for share in shares:
        own = posteriors.shares.table[share]
        posterior, has_frozen = int(own["posterior"]), bool(own["frozen_variance"].any())
        records.append(
            Share(
                format=SHARE.format,
                model=spec.name,
                by=posteriors.by_values[posterior],
                partition=int(own["partition"]),
                fingerprint=spec.fingerprint,
                keying=keying(spec),
                counts={name: int(own[name]) for name in COUNTS},
                measures={name: float(own[name]) for name in MEASURES},
                digest=signed(int(own["digest"])),
                checksum=signed(int(own["checksum"])),
                clock=float(own["clock"]) if own["clock"] > -np.inf else None,
                latest=own["latest"][own["latest"] > -np.inf].tolist(),
                levels=[list(levels.values()) for levels in posteriors.levels],
                terms=quadratic_record(posteriors.shares.terms, share, bool(own["rows"])),
                frozen=quadratic_record(posteriors.shares.frozen, share, bool(own["frozen_groups"])),
                value=float(own["value"]),
                frozen_value=float(own["frozen_value"]),
                frozen_mean=own["frozen_mean"].tolist() if has_frozen else [],
                frozen_variance=own["frozen_variance"].tolist() if has_frozen else [],
                anchor=_anchor_record(posteriors.anchors, posterior),
                checks=posteriors.shares.checks[share],
                **export_refinement(posteriors, share),
                stale=bool(posteriors.status["stale"][posterior]),
                stuck=bool(stuck[posterior]),
            )
        )
    return records


def _anchor_record(anchors: Anchor, index: int) -> AnchorRecord:
    return AnchorRecord(
        mean=anchors.mean.numpy()[index].tolist(),
        precision=anchors.precision.numpy()[index].ravel().tolist(),
        rules_version=RULES_VERSION,
        rules=anchors.rules.numpy()[index].tolist(),
        spread=bool(anchors.spread.numpy()[index]),
        nonlinearity=float(anchors.nonlinearity.numpy()[index]),
        skew=anchors.skew.numpy()[index].tolist(),
        node_error=float(anchors.node_error.numpy()[index]),
    )


def fold_shares(state: State, records: list[Share]) -> None:
    """Take in the counts and terms of partitions that are not owned. One record for each share, at most."""
    if not records:
        return
    posteriors, shares = state.posteriors, state.posteriors.shares
    for record in records:
        if record["fingerprint"] == state.spec.fingerprint:
            _refuse_oversized(posteriors, _levels(record))
            posteriors.learn_levels(_levels(record))
    indexes, parts = posteriors.shares_for([(record["by"], record["partition"]) for record in records]), []
    for index, record in zip(indexes.tolist(), records, strict=True):
        own = shares.table[index]
        if record["digest"] % 2**64 != own["digest"]:
            posteriors.status["revisits"][own["posterior"]] = 0
        _read_counts(state.spec, record, own)
        shares.checks[index] = {} if own["outdated"] else record["checks"]
        *part, own["stale"] = _read_terms(posteriors, record, int(own["posterior"]))
        parts.append(part)
        fold_refinement(posteriors, index, record)
    terms, frozen, anchors = (first.join(*rest) for first, *rest in zip(*parts, strict=True))
    place = tensor(indexes)
    shares.terms, shares.frozen = shares.terms.put(place, terms), shares.frozen.put(place, frozen)
    shares.anchors = shares.anchors.put(place, anchors)
    posteriors.status["news"][shares["posterior"][indexes]] += 1
    posteriors.mark(indexes)


def _read_counts(spec: ModelSpec, record: Share, own: np.void) -> None:
    for name in COUNTS:
        own[name] = record["counts"].get(name, 0)
    for name in MEASURES:
        own[name] = record["measures"].get(name, 0)
    own["stuck"], own["outdated"] = record["stuck"], record["fingerprint"] != spec.fingerprint
    own["digest"], checksum = record["digest"] % 2**64, record["checksum"]
    if checksum is None and not (own["frozen_groups"] or spec.design.computed):
        checksum = record["digest"]  # the two are then the same
    own["checksum"], own["unchecked"] = (checksum or 0) % 2**64, checksum is None
    own["clock"] = -np.inf if record["clock"] is None else record["clock"]
    own["latest"] = (record["latest"] + [-np.inf] * WITNESSES)[:WITNESSES]
    own["value"], own["frozen_value"] = (0, 0) if own["outdated"] else (record["value"], record["frozen_value"])
    if not own["outdated"]:
        own["frozen_mean"], own["frozen_variance"] = record["frozen_mean"] or 0, record["frozen_variance"] or 0


def _refuse_oversized(posteriors: Posteriors, levels: list[dict[float, str]]) -> None:
    """Workers that admit levels at the same moment can pass the limit together, before they hear of each other's."""
    spec = posteriors.spec
    parts = zip(spec.design.crossed, posteriors.levels, levels, strict=True)
    effects = sum(len(factor.terms) * len(known.keys() | new.keys()) for factor, known, new in parts)
    if posteriors.structure.core_size + effects > LARGEST_STATE:
        raise RvgalError(
            f"Together the workers have admitted {effects:,} crossed effects to {spec.name!r}, far beyond its limit of "
            f"{spec.limits.levels} and too many for a checkpoint. Name the factor with most levels as `unit`, give the "
            "model a new name in place of this one, and produce its data again."
        )


def _levels(record: Share) -> list[dict[float, str]]:
    return [{level_code(label): label for label in labels} for labels in record["levels"]]


def _read_terms(posteriors: Posteriors, record: Share, posterior: int) -> tuple[Quadratic, Quadratic, Anchor, bool]:
    """A share's terms, frozen terms and anchor in this worker's layout, and whether the terms are stale."""
    structure, fallback = posteriors.structure, posteriors.anchors.take(torch.tensor([posterior]))
    if record["fingerprint"] != posteriors.spec.fingerprint:
        return Quadratic.zeros(1, structure.size), Quadratic.zeros(1, structure.size), fallback, True
    size = len(record["terms"]["centre"])

    def one(values: Any) -> torch.Tensor:
        return torch.from_numpy(np.array([values], np.float64))

    terms, frozen, stored = read_quadratic(record["terms"]), read_quadratic(record["frozen"]), record["anchor"]
    if size < structure.size:
        positions = structure.positions_of(tuple(one(list(codes))[0] for codes in _levels(record)))
        return terms.embed(positions, structure.size), frozen.embed(positions, structure.size), fallback, True
    # Terms made under other rules could not be taken out again exactly, so they are only a place to start.
    precision = one(stored["precision"]).view(1, size, size)
    root, same_rules = root_of(precision)[0], stored["rules_version"] == RULES_VERSION
    if stored["rules_version"] == 1 and structure.family.is_gaussian:  # it drew in the points differently
        same_rules = torch.equal(cubature_root(structure, root), root)
    elif stored["rules_version"] == 1:  # it had other nodes for many effects
        same_rules = all(factor.size < MANY_EFFECTS for factor in structure.integrated)
    anchor = Anchor(
        mean=one(stored["mean"]),
        precision=precision,
        root=root,
        rules=torch.tensor([stored["rules"]]) * same_rules,
        spread=torch.tensor([stored["spread"]]),
        nonlinearity=one(stored["nonlinearity"]),
        skew=one(stored["skew"]),
        node_error=one(stored["node_error"]),
    )
    return terms, frozen, anchor, record["stale"] or not same_rules


def check_rebuildable(spec: ModelSpec, record: Share, rebuild: bool) -> None:
    """Refuse state from another model file, unless asked to rebuild and able to."""
    if record["fingerprint"] == spec.fingerprint:
        return
    problem = f"The model file of {spec.name!r} has changed since its state was stored."
    afresh = "give the changed model a new name and produce its data again"
    if record["keying"] != keying(spec):
        raise RvgalError(f"{problem} Its grouping, by or method differs, which no rebuild can follow: {afresh}.")
    for count, what in (("frozen_groups", "Frozen groups"), ("condensed_rows", "Condensed groups")):
        if record["counts"].get(count):
            raise RvgalError(f"{problem} {what} cannot be rebuilt, as their rows are gone: {afresh}.")
    if not rebuild:
        raise RvgalError(f"{problem} Put the old file back, or pass --rebuild to refit from the kept rows.")

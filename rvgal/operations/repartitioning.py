"""Shares a backup's groups out among another number of partitions."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import torch

from rvgal.operations.backup_file import BackupFile, Stored
from rvgal_consumer.ingest.routing import encode_move, homes_of
from rvgal_consumer.ingest.unpacking import read_move
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.live_model import LiveModel
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_engine.snapshot.widening import widen_share
from rvgal_model.errors import RvgalError
from rvgal_model.spec import ModelSpec, parse_model
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.checkpoints import SHARE, Share, read_stored, signed
from rvgal_schemas.records.columns import spans
from rvgal_schemas.records.keys import ModelKey, ShareKey, model_of, parse_key
from rvgal_schemas.records.latest import Latest
from rvgal_schemas.records.moves import MOVE
from rvgal_schemas.records.outputs import MODEL_FILE
from rvgal_schemas.records.partitioning import group_homes, home_partition, partition_for

RECORDS_AT_ONCE = 20_000


def repartition(latest: Latest, file: BackupFile, count: int) -> Iterator[Stored]:
    """Replaces the shares in `latest`, and returns the records of the groups topic on their new partitions."""
    shares: dict[str, list[Share]] = defaultdict(list)
    for key in [key for key in latest if isinstance(key, ShareKey)]:
        shares[key.model].append(read_stored(SHARE, key, latest.pop(key)))
    specs = {name: _spec(latest, name) for name in shares}
    for name, spec in specs.items():
        old = [widen_share(spec, share) for share in shares[name]]
        if any(share["fingerprint"] != spec.fingerprint for share in old):
            raise RvgalError(f"The backup was taken in the middle of a rebuild of {name!r}. Take another.")
        new = _recounted(spec, _seeds(spec, old, count), file, count)
        for by in {share["by"] for share in old}:
            _keep_digest([share for share in old if share["by"] == by], [share for share in new if share["by"] == by])
        latest.update({ShareKey(share["partition"], name, share["by"]): SHARE.encode(share) for share in new})
    return _at_home(file, specs, count)


def unread_at_home(latest: Latest, messages: Iterator[Stored], before: int, count: int) -> Iterator[Stored]:
    """Left for a worker to send on, a move would arrive behind newer rows from the same partition, and undo them."""
    spec_of = cache(partial(_spec, latest))
    for message in messages:
        key, value = message.key(), message.value() or b""
        if value.startswith(MOVE.header):
            with suppress(RvgalError):  # it is damaged, or of a model with no posterior yet: a worker sees to it
                yield from _split_move(message, spec_of, count)
                continue
        is_keyed = key and partition_for(key, before) == message.place
        yield message._replace(place=partition_for(key, count) if key and is_keyed else message.place % count)


def _split_move(message: Stored, spec_of: Callable[[str], ModelSpec], count: int) -> list[Stored]:
    move, counts, origins = read_move(message.value() or b"")
    records, _, errors = decode_all(move["records"], (), ())
    for error in errors.values():
        raise error
    homes = group_homes(spec_of(move["model"]), records.by.tolist(), records.group.tolist(), count)
    first, parts = counts.cumsum() - counts, []
    for home in np.unique(homes).tolist():
        own = np.flatnonzero(homes == home)
        values = [move["records"][place] for place in own.tolist()]
        value = encode_move(move, values, counts[own], origins[spans(first[own], counts[own])])
        parts.append(message._replace(place=home, stored_value=value))
    return parts


def _spec(latest: Latest, name: str) -> ModelSpec:
    if (key := ModelKey(name)) not in latest:
        raise RvgalError(f"The backup was taken before {name!r} had published a posterior. Take another.")
    return parse_model(read_stored(MODEL_FILE, key, latest[key])["text"], f"the stored model file of {name!r}")


def _at_home(file: BackupFile, specs: dict[str, ModelSpec], count: int) -> Iterator[Stored]:
    """A record of one group goes to its home. Remembered ids do not say whose they are, so each partition gets them."""
    records = file.read("groups")
    while some := list(islice(records, RECORDS_AT_ONCE)):
        of_groups = defaultdict(list)
        for record in some:
            key = parse_key(record.key())
            if (name := model_of(key)) not in specs:
                continue
            if group := getattr(key, "group", None):
                of_groups[name].append((group, record))
            elif specs[name].traits.sequential:
                yield record._replace(place=home_partition(name, "", count))
            else:
                yield from (record._replace(place=partition) for partition in range(count))
        for name, pairs in of_groups.items():
            homes = homes_of(specs[name], [group for group, _ in pairs], count).tolist()
            yield from (record._replace(place=home) for (_, record), home in zip(pairs, homes, strict=True))


def _seeds(spec: ModelSpec, old: list[Share], count: int) -> list[Share]:
    """A share for every new place, holding only what the rows cannot tell: frozen terms, history and the clock."""
    seeds: dict[tuple[str, int], Share] = {}
    for share in sorted(old, key=lambda share: -share["counts"].get("frozen_groups", 0)):
        by, has_one_place = share["by"], spec.by or spec.traits.sequential
        partition = home_partition(spec.name, by, count) if has_one_place else share["partition"] % count
        if (seed := seeds.get((by, partition))) is None:
            seeds[by, partition] = share | {"partition": partition}
            continue
        if share["counts"].get("frozen_groups"):
            raise RvgalError(
                f"{spec.name!r} has frozen groups on partitions that would be merged. Choose more partitions."
            )
        seed["counts"] = {name: value + share["counts"].get(name, 0) for name, value in seed["counts"].items()}
    for partition in () if spec.by or spec.traits.sequential else range(count):
        nothing: Any = old[0]["frozen"] | {"gradient": [0.0] * len(old[0]["frozen"]["gradient"]), "precision": []}
        blank: Any = {
            "counts": {},
            "measures": {},
            "frozen": nothing,
            "frozen_value": 0.0,
            "frozen_mean": [],
            "frozen_variance": [],
        }
        seeds.setdefault(("", partition), old[0] | blank | {"partition": partition})
    clocks = defaultdict(list)
    for share in old:
        clocks[share["by"]].append(share["clock"])
    for seed in seeds.values():  # the earliest clock, so that the worker's own expiry tombstones what it drops
        seed["clock"] = min(clocks[seed["by"]], key=lambda clock: -float("inf") if clock is None else clock)
        seed["latest"], seed["checks"] = [], {}
        seed["request"] = seed["reply"] = seed["refined"] = None  # they were between the old partitions
    return list(seeds.values())


def _recounted(spec: ModelSpec, seeds: list[Share], file: BackupFile, count: int) -> list[Share]:
    if spec.traits.sequential:  # it keeps no rows
        return seeds
    model = LiveModel(spec, torch.device("cpu"), owned=())
    fold_shares(model, seeds)
    loader, records = RowLoader({spec.name: model}), _at_home(file, {spec.name: spec}, count)
    while some := list(islice(records, RECORDS_AT_ONCE)):
        loader.load(some)  # type: ignore[arg-type]
    loader.finish(set(range(count)), exact=False)
    return export_shares(model, list(range(len(model.posteriors.shares))))


def _keep_digest(old: list[Share], new: list[Share]) -> None:
    """Frozen groups' hashes cannot be told from the rest, so a share that has some takes up the difference."""
    if frozen := next((share for share in new if share["counts"].get("frozen_groups")), None):
        missing = sum(share["digest"] for share in old) - sum(share["digest"] for share in new)
        frozen["digest"] = signed(frozen["digest"] + missing)

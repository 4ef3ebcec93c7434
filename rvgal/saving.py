"""A saved model: a zip of the model file, the checkpoints and stand-ins as Avro, and the kept rows as plain arrays."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import torch

from rvgal.writing import replacing
from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.checks import update_checks
from rvgal_engine.rows.groups import SEEN
from rvgal_engine.rows.merge import arranged
from rvgal_engine.rows.remembered import IDS_A_CHUNK, Chunk
from rvgal_engine.rows.row_store import Contents
from rvgal_engine.snapshot.loading import Loader
from rvgal_engine.snapshot.pieces import piece_writes
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_model.errors import RvgalError
from rvgal_model.spec import parse_model
from rvgal_schemas.records.checkpoints import SHARE, read_stored
from rvgal_schemas.records.keys import StateKey
from rvgal_schemas.records.outputs import Point

FORMAT = 2


def save(
    path: str | os.PathLike[str], model: LiveModel, histories: dict[str, list[Point]], reading: dict[str, Any]
) -> None:
    update_checks(model)
    groups = model.live()
    kept, table, inner = model.store.read(groups), model.groups.table[groups], model.groups.inner_names
    shares = export_shares(model, list(range(len(model.posteriors.shares))))
    pieces = [
        write
        for group, own in model.condensed.pieces.items()
        for write in piece_writes(model, group, {}, own, int(model.condensed.totals["generation"][group]))
    ]
    index = {
        "format": FORMAT,
        "shares": len(shares),
        "groups": [model.groups.names[group] for group in groups],
        "inner": [list(inner.get(group, {}).items()) for group in groups.tolist()] if inner else [],
        "pieces": [[partition, key.part, key.group] for partition, key, _ in pieces],
        "histories": histories,
        "reading": reading,
    }
    arrays = {"rows": kept.rows, "ids": kept.ids, "count": kept.count, "share": table["share"]}
    arrays |= {"seen": np.stack([table[field] for field in SEEN]), "frozen": model.remembered.everything()}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("index.json", json.dumps(index))
        archive.writestr("model.toml", model.spec.to_toml())
        for number, share in enumerate(shares):
            archive.writestr(f"shares/{number}.avro", SHARE.encode(share))
        for number, (_, _, value) in enumerate(pieces):
            archive.writestr(f"pieces/{number}.avro", value or b"")
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(
    path: str | os.PathLike[str], device: torch.device
) -> tuple[LiveModel, dict[str, list[Point]], dict[str, Any]]:
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read("index.json"))
            if index["format"] > FORMAT:
                raise RvgalError(f"{name} was saved in a newer format than this rvgal reads. Upgrade rvgal.")
            return _read(archive, index, name, device), index["histories"], index.get("reading", {})
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise RvgalError(f"Cannot read {name}: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError):
        raise RvgalError(f"{name} is not a saved rvgal model, or is damaged. `rvgal fit --save` writes one.") from None


def _read(archive: zipfile.ZipFile, index: dict[str, Any], name: str, device: torch.device) -> LiveModel:
    model = LiveModel(parse_model(archive.read("model.toml").decode(), name), device, owned=())
    shares = [read_stored(SHARE, name, archive.read(f"shares/{number}.avro")) for number in range(index["shares"])]
    fold_shares(model, shares)

    def array(part: str) -> Any:
        with archive.open(f"{part}.npy") as member:
            found = np.lib.format.read_array(member, allow_pickle=False)
            if member.read(1):  # the checksum is compared only at the end
                raise ValueError("the array is shorter than its file")
            return found

    is_first = index["format"] == 1  # it lists the groups from the least recently touched
    count, loader = array("count"), Loader(model)
    groups = model.open(index["groups"], model.posteriors.shares["partition"][array("shard" if is_first else "share")])
    kept = Contents(groups, count, array("rows"), array("ids"))
    model.store.adopt(arranged(groups, kept.member, kept.rows, kept.ids, model.store.order) if is_first else kept)
    model.groups.restore_moments(
        groups, np.stack([groups + 1, groups + 1, 0 * groups + 1]) if is_first else array("seen")
    )
    if inner := index["inner"]:
        model.groups.inner_names = {at: dict(pairs) for at, pairs in zip(groups.tolist(), inner, strict=True) if pairs}
    for number, (partition, part, group) in enumerate(index.get("pieces", ())):
        loader.add_state(StateKey(model.spec.name, part, group), archive.read(f"pieces/{number}.avro"), partition)
    frozen = array("frozen")
    for first in range(0, len(frozen), IDS_A_CHUNK):
        model.remembered.add(Chunk(f"{first:020d}", 0, frozen[first : first + IDS_A_CHUNK]))
    loader.finish({0, *(share["partition"] for share in shares)})
    return model

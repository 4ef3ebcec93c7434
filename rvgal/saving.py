"""A saved model: a zip of the model file, the checkpoints as Avro, and the kept rows as plain arrays."""

import json
import os
import zipfile
import zlib
from io import BytesIO
from typing import Any

import numpy as np
import torch

from rvgal.writing import replacing
from rvgal_engine.live_model import LiveModel
from rvgal_engine.rows.row_store import Contents
from rvgal_engine.snapshot.shares import export_shares, fold_shares, take_over
from rvgal_model.errors import RvgalError
from rvgal_model.spec import parse_model
from rvgal_schemas.records.checkpoints import SHARE, read_stored
from rvgal_schemas.records.outputs import Point

FORMAT = 1


def save(path: str | os.PathLike[str], model: LiveModel, histories: dict[str, list[Point]]) -> None:
    store, posteriors = model.store, model.posteriors
    slots = np.flatnonzero(store.table["count"] > 0)
    slots = slots[store.table["touched"][slots].argsort()]
    kept, shares = store.read(slots), export_shares(posteriors, list(range(len(posteriors.shards))))
    index = {
        "format": FORMAT,
        "shares": len(shares),
        "groups": [store.names[slot] for slot in slots],
        "inner": [list(model.posteriors.inner_names.get(slot, {}).items()) for slot in slots.tolist()],
        "histories": histories,
    }
    arrays = {"rows": kept.rows, "ids": kept.ids, "count": kept.count, "shard": store.table["shard"][slots]}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("index.json", json.dumps(index))
        archive.writestr("model.toml", model.spec.to_toml())
        for number, share in enumerate(shares):
            archive.writestr(f"shares/{number}.avro", SHARE.encode(share))
        for name, array in (arrays | {"frozen": model.ledger.everything()}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str], device: torch.device) -> tuple[LiveModel, dict[str, list[Point]]]:
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(path) as archive:
            index = json.loads(archive.read("index.json"))
            if index["format"] > FORMAT:
                raise RvgalError(f"{name} was saved in a newer format than this rvgal reads. Upgrade rvgal.")
            return _read(archive, index, name, device), index["histories"]
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise RvgalError(f"Cannot read {name}: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, LookupError, ValueError, TypeError, RuntimeError):
        raise RvgalError(f"{name} is not a saved rvgal model, or is damaged. `rvgal fit --save` writes one.") from None


def _read(archive: zipfile.ZipFile, index: dict[str, Any], name: str, device: torch.device) -> LiveModel:
    model = LiveModel(parse_model(archive.read("model.toml").decode(), name), device, owned=())
    shares = [read_stored(SHARE, name, archive.read(f"shares/{number}.avro")) for number in range(index["shares"])]
    fold_shares(model, shares)
    rows, ids, count, shard, frozen = (
        np.load(BytesIO(archive.read(f"{part}.npy")), allow_pickle=False)
        for part in ("rows", "ids", "count", "shard", "frozen")
    )
    slots = model.store.open(index["groups"], shard)
    model.store.touch(slots)
    model.write(Contents(slots, count, rows, ids))
    model.posteriors.inner_names = {
        slot: dict(pairs) for slot, pairs in zip(slots.tolist(), index["inner"], strict=True) if pairs
    }
    if len(frozen):
        model.ledger.add(frozen, 0)
    take_over(model, {0, *(share["partition"] for share in shares)}, {})
    return model

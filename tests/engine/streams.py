"""Models driven by observations, with no broker. These test the arithmetic of state, not Kafka's guarantees."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch

import rvgal
from rvgal.summary import Summary
from rvgal_consumer.storage.stored_rows import RowLoader
from rvgal_engine.live_model import LiveModel
from rvgal_engine.results.summary import summarise
from rvgal_engine.rows.coding import code_observations
from rvgal_engine.snapshot.shares import export_shares, fold_shares
from rvgal_model.spec import build_model
from rvgal_schemas.records.checkpoints import SHARE
from rvgal_schemas.records.keys import RowsKey
from rvgal_schemas.records.observation import OBSERVATION

CPU = torch.device("cpu")


def spec_of(formula="y ~ x + (1 | g)", family="poisson", **settings):
    prior = {"fixed": {"mean": 0, "sd": 2}, "log_scale": {"mean": -0.5, "sd": 0.5}}
    return build_model({"name": "m", "formula": formula, "family": family, "prior": prior, **settings})


def record(group, record_id="1", *, by="", action="UPSERT", labels=None, **numbers):
    numbers = {name: [float(value) for value in values] for name, values in numbers.items()}
    return {"model": "m", "by": by, "group": str(group), "id": str(record_id), "action": action} | {
        "numbers": numbers,
        "labels": labels or {},
    }


def records_of(spec, frame, record_id="1"):
    design = spec.design
    return [
        record(
            group,
            record_id,
            labels={name: [str(value) for value in rows[name]] for name in design.label_columns},
            **{name: rows[name] for name in design.numeric_columns},
        )
        for group, rows in frame.groupby(design.unit.columns[0], sort=False)
    ]


def send(model, records, partition=0):
    """Apply records. Returns the outcome, whose rejections include the records that could not be coded."""
    batch, rejections = code_observations(model.spec, records, np.broadcast_to(partition, len(records)).tolist())
    outcome = model.apply(batch)
    outcome.rejections |= rejections
    return outcome


def reasons(outcome):
    return {position: rejection.reason for position, rejection in outcome.rejections.items()}


def summary_of(model, by=""):
    model.refinements.complete(model.posteriors.index[by])
    return Summary(model.spec, summarise(model, model.posteriors.index[by])).to_dict()


def settled(model, by=""):
    model.settle()
    return summary_of(model, by)


def fresh_fit(spec, rows):
    return rvgal.Model(spec).update(rows).summary().to_dict()


def live(spec, partitions=(0,)):
    return LiveModel(spec, CPU, partitions)


def exchange(models):
    """Show every model the others' unsaved shares, through Avro. Returns whether there were any."""
    shares = [export_shares(model, sorted(model.posteriors.unsaved)) for model in models]
    for model in models:
        model.posteriors.unsaved.clear()
        others = [share for own in shares for share in own if share["partition"] not in model.owned]
        fold_shares(model, [SHARE.decode(SHARE.encode(share)) for share in others])
    return any(shares)


def counts(groups, rows, seed=0, slope=0.4):
    generator = np.random.default_rng(seed)
    group, x = np.repeat(np.arange(groups), rows), generator.normal(size=groups * rows)
    y = generator.poisson(np.exp(0.3 + slope * x + 0.6 * generator.normal(size=groups)[group]))
    return pd.DataFrame({"g": group, "x": x, "y": y})


def message(partition, key, value):
    return SimpleNamespace(key=key.encode, value=lambda: value, partition=lambda: partition)


def stored(partition, name, record_hash, value):
    return message(partition, RowsKey("m", record_hash, name), value)


class Logged:
    """A model with the compacted topic that its worker would write."""

    def __init__(self, spec, partitions=(0,)):
        self.model, self.topic = live(spec, partitions), {}

    def send(self, records, partition=0):
        outcome = send(self.model, records, partition)
        kept = [
            (partition, RowsKey("m", id_hash, name), OBSERVATION.encode(records[at]))
            for at, name, id_hash in outcome.kept
        ]
        dropped = [(at, RowsKey("m", id_hash, name), None) for at, name, id_hash in outcome.dropped]
        for at, key, value in kept + dropped + outcome.writes:
            self.topic.pop((at, key), None)
            self.topic |= {(at, key): value} if value else {}
        return outcome

    def restart(self, workers=None):
        shares = []
        for model in workers or [self.model]:
            shares += export_shares(model, np.flatnonzero(model.posteriors.shares["local"]).tolist())
        owned, self.model = self.model.owned, live(self.model.spec, ())
        fold_shares(self.model, [SHARE.decode(SHARE.encode(share)) for share in shares])
        loader = RowLoader({"m": self.model})
        loader.load([message(at, key, value) for (at, key), value in self.topic.items()])
        loader.finish(owned)

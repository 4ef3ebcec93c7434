"""Damaged bytes are refused or read as a sound record; either way the model stays usable."""

import math
from random import Random

from rvgal_engine.rows.coding import code_observations
from rvgal_schemas.records.framing import HEADER_BYTES, UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, fresh_fit, live, record, records_of, send, settled, spec_of
from tests.support.cases import gap

AWKWARD = (
    b"\x80\xa8\xd6\xb9\x07",
    b"\xff" * 9 + b"\x01",
    b"\xfe" + b"\xff" * 8 + b"\x01",
    b"\x01",
    b"\0",
    b"\xff" * 40,
)


def damaged(random, value):
    data = bytearray(value)
    for _ in range(random.randint(1, 3)):
        at = random.randrange(HEADER_BYTES, max(len(data), HEADER_BYTES + 1))
        replacement = random.choice([random.randbytes(1), random.randbytes(8), random.choice(AWKWARD), b""])
        data[at : at + random.choice([0, 1, len(replacement), len(replacement), len(data)])] = replacement
    return bytes(data)


def survivors(seed, originals, count):
    random, values, found = Random(seed), list(map(OBSERVATION.encode, originals)), []
    for _ in range(count):
        try:
            found.append(OBSERVATION.decode(damaged(random, random.choice(values))))
        except UnreadableRecord:
            continue
    assert 0 < len(found) < count
    return found


def test_what_decodes_is_coded_or_rejected():
    spec = spec_of("y ~ x + arm + (1 | g/k)", levels={"arm": ["a", "b"]})
    labels = {"arm": ["a", "b"], "k": ["1", "é"]}
    originals = [record("g", x=[0.5, -1], y=[0, 3], labels=labels), record("g", action="FORGET_RECORD")]
    records = survivors(1, originals, 30_000)
    assert all(each["action"] in ("UPSERT", "FORGET_RECORD", "FORGET_GROUP") for each in records)
    batch, rejections = code_observations(spec, records, [0] * len(records))
    assert sorted([*batch.origin.tolist(), *rejections]) == list(range(len(records)))
    assert len(batch) and all(map(math.isfinite, batch.rows.flat))


def test_a_model_outlives_what_decodes():
    spec, frame = spec_of(), counts(60, 5)
    model = live(spec)
    send(model, records_of(spec, frame))
    model.settle()
    records = survivors(2, [record("fuzz", x=[0.5, -1], y=[0, 3])], 600)
    send(model, [each | {"group": f"fuzz{place}"} for place, each in enumerate(records)])
    assert all(math.isfinite(each["mean"] + each["sd"]) for each in settled(model)["parameters"])
    send(model, [record(f"fuzz{place}", action="FORGET_GROUP") for place in range(len(records))])
    found, wanted = settled(model), fresh_fit(spec, frame)
    assert found["digest"] == wanted["digest"]
    assert gap(found, wanted) < 0.05

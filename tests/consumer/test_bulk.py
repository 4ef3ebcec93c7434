"""Decoding in bulk must give exactly what decoding one at a time does, damage included."""

import random

import numpy as np
import pytest

from rvgal_engine.rows.coding import code_observations
from rvgal_schemas.records.bulk import Lifted, decode_all
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import record, spec_of


def stream(chance):
    """Records of a few shapes, so that many are alike."""
    for number in range(400):
        rows, names = chance.choice([1, 3, 70]), chance.choice(["xy", "xy", "yx", "yz"])
        numbers = {name: [chance.randrange(9) for _ in range(rows)] for name in names}
        labels = {"k": [chance.choice("aaaaaaab")] * rows}
        action = chance.choice(["UPSERT"] * 8 + ["FORGET_RECORD", "FORGET_GROUP"])
        group = f"é{number % 150}".ljust(chance.choice([0, 0, 62, 63, 200]), "-")  # 64 bytes need a longer length
        yield OBSERVATION.encode(record(group, number, action=action, labels=labels, **numbers))


def damaged(value, chance):
    changed = bytearray(value)
    changed[chance.randrange(len(value))] = chance.randrange(256)
    return bytes(changed[: chance.choice([len(value)] * 5 + [chance.randrange(len(value))])])


def alone(value):
    try:
        return OBSERVATION.decode(value)
    except UnreadableRecord as error:
        return error


def comparable(found):
    return str(found) if isinstance(found, UnreadableRecord) else repr(found | {"numbers": dict(found["numbers"])})


@pytest.mark.parametrize("seed", range(8))
def test_bulk_decoding_matches_single_decoding(seed):
    chance = random.Random(seed)
    values = [damaged(value, chance) if chance.random() < 0.3 else value for value in stream(chance)]
    bulk, single = decode_all(values), [alone(value) for value in values]
    assert list(map(comparable, bulk)) == list(map(comparable, single))

    bulk, single = ([each for each in found if isinstance(each, dict)] for found in (bulk, single))
    spec = spec_of("y ~ x + (1 | g) + (1 | k)")
    (batch, rejections), (expected, expected_rejections) = (
        code_observations(spec, r, [0] * len(r)) for r in (bulk, single)
    )
    assert rejections == expected_rejections
    np.testing.assert_equal(vars(batch), vars(expected))


def test_records_that_are_alike_are_lifted():
    found = decode_all([OBSERVATION.encode(record(n, y=[n, 1], x=[0.5, -n])) for n in range(20)])
    assert all(isinstance(each["numbers"], Lifted) for each in found)
    assert found[7]["numbers"] == {"y": [7, 1], "x": [0.5, -7]}

"""Decoding in bulk must give exactly what decoding one at a time does, damage included."""

import random

import numpy as np
import pytest

from rvgal_engine.rows.coding import code_observations
from rvgal_schemas.records.bulk import decode_all
from rvgal_schemas.records.columns import ABSENT, ACTIONS
from rvgal_schemas.records.encoding import encode_withdrawal
from rvgal_schemas.records.framing import UnreadableRecord
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import record, spec_of


def stream(chance):
    for number in range(400):
        rows, names = chance.choice([1, 3, 70]), chance.choice(["xy", "xy", "yx", "yz"])
        numbers = {name: [chance.randrange(9) for _ in range(rows)] for name in names}
        labels = {"k": [chance.choice(["a", "", "bé", "long" * 15]) for _ in range(rows)], "other": ["-"]}
        if chance.random() < 0.05:
            labels = {"k": [chance.choice(["long" * 16, "a\0b"])] * rows}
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


def as_dicts(found):
    def arrays(columns, at):
        present = {name: column for name, column in columns.items() if column.count[at] != ABSENT}
        return {name: column.gather(np.array([at])).tolist() for name, column in present.items()}

    return [
        {name: getattr(found, name)[at] for name in ("model", "by", "group", "id")}
        | {
            "action": ACTIONS[found.action[at]],
            "numbers": arrays(found.numbers, at),
            "labels": arrays(found.labels, at),
        }
        for at in range(len(found))
    ]


def narrowed(found):
    def only(part, names):
        return {part: {name: found[part][name] for name in names if name in found[part]}}

    return found | only("numbers", "xy") | only("labels", "k")


@pytest.mark.parametrize("seed", range(20))
def test_bulk_decoding_matches_single_decoding(seed):
    chance = random.Random(seed)
    values = [damaged(value, chance) if chance.random() < 0.4 else value for value in stream(chance)]
    (found, places, errors), single = decode_all(values, "xy", "k"), dict(enumerate(map(alone, values)))
    sound = {place: each for place, each in single.items() if isinstance(each, dict)}
    assert places.tolist() == list(sound)
    assert list(map(repr, as_dicts(found))) == [repr(narrowed(each)) for each in sound.values()]
    assert repr(errors) == repr({place: each for place, each in single.items() if place not in sound})

    spec = spec_of("y ~ x + (1 | g) + (1 | k)")
    (batch, rejections), (expected, expected_rejections) = (
        code_observations(spec, each, [0] * len(sound)) for each in (found, list(sound.values()))
    )
    assert rejections == expected_rejections
    np.testing.assert_equal(vars(batch), vars(expected))


def test_untidy_records_are_not_left_to_fastavro(monkeypatch):
    records = [
        record("é" * (n % 40) + "g", n**3, labels={"k": ["ab"[: n % 3]] * (1 + n % 4)}, x=[n] * (1 + n % 4), y=[-n])
        for n in range(200)
    ]
    values = list(map(OBSERVATION.encode, records))
    monkeypatch.setattr(OBSERVATION, "decode", None)
    assert as_dicts(decode_all(values, "xy", "k")[0]) == records


def test_short_words_are_told_apart_although_there_are_more_than_slots():
    words = [f"{n % 7000:x}".rjust(n % 17, "-") for n in range(20_000)]
    words[:4] = "a", "a\0", "a\0\0", ""
    records = [record("g", n, labels={"k": words[n::200]}, x=[n]) for n in range(200)]
    assert as_dicts(decode_all(list(map(OBSERVATION.encode, records)), "x", "k")[0]) == records


def test_a_withdrawal_is_encoded_as_fastavro_would():
    expected = record("é" * 40, "-", by="site", action="FORGET_RECORD")
    assert encode_withdrawal("m", "site", "é" * 40, "-") == OBSERVATION.encode(expected)


def test_arrays_may_be_written_in_blocks_with_or_without_their_size():
    names, one = OBSERVATION.header + b"\x02m\0\x02g\x02i\0", np.float64(1).tobytes()
    sized, cut = b"\x03\x20" + one * 2, (b"\x02" + one) * 2
    found, _, errors = decode_all([names + b"\x02\x02x" + array + b"\0\0\0" for array in (sized, cut) * 200], "x", "")
    assert not errors and [each["numbers"] for each in as_dicts(found)] == [{"x": [1, 1]}] * 400

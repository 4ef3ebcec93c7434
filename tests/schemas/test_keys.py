"""Stored keys keep their spelling, and parse back whatever users' names hold."""

import pytest

from rvgal_schemas.records import keys

SPELLINGS = {
    b"model/m": keys.ModelKey("m"),
    b"posterior/m/": keys.PosteriorKey("m", ""),
    b"history/m/a/b/c": keys.HistoryKey("m", "a/b/c"),
    b"share/3/m/a/b": keys.ShareKey(3, "m", "a/b"),
    b"progress/12": keys.ProgressKey(12),
    "rows/m/00000000000000ff/site\0é/1".encode(): keys.RowsKey("m", 255, "site\0é/1"),
    b"state/m/old/g/1": keys.StateKey("m", "old", "g/1"),
    b"frozen/m/abc": keys.FrozenKey("m", "abc"),
}


@pytest.mark.parametrize(("stored", "key"), SPELLINGS.items())
def test_a_key_is_spelt_as_released_and_parses_back(stored, key):
    assert (key.encode(), keys.parse_key(stored)) == (stored, key)


@pytest.mark.parametrize("stored", [None, b"", b"\xff", b"share/x/m/", b"rows/m/z/g", b"posterior/m", b"other/m"])
def test_a_foreign_key_is_not_mistaken_for_ours(stored):
    assert keys.parse_key(stored) is None


def test_keys_of_rows_are_found_in_bulk_as_they_are_singly():
    hashes = [0, 255, 2**63, 2**64 - 1, 0x0123456789ABCDEF]
    ours = [keys.rows_key("m", each, group) for each in hashes for group in ("g", "", "site\0é/1")]
    others = [b"", b"rows/m/", b"rows/m/" + b"0" * 16, b"rows/m/" + b"z" * 16 + b"/g", keys.rows_key("mm", 1, "g")]
    stored = [*others, *SPELLINGS, *ours]
    parsed = enumerate(map(keys.parse_key, stored))
    expected = {at: key.record_hash for at, key in parsed if isinstance(key, keys.RowsKey) and key.model == "m"}
    places, found = keys.find_rows_keys("m", stored)
    assert dict(zip(places.tolist(), found.tolist(), strict=True)) == expected
    assert len(expected) == len(ours) + 1

"""Labels of groups and levels: joining several into one, and the numbers that stand for them in a matrix."""

from collections.abc import Mapping, Sequence

import numpy as np
from xxhash import xxh3_64_intdigest

from rvgal_model.columns import Floats

MAX_NAME_CHARACTERS = 256


def level_code(label: str) -> float:
    """The top 52 bits of the label's hash: exact in a float, and the same on every worker."""
    return float(xxh3_64_intdigest(label.encode(errors="surrogatepass")) >> 12)


def join_labels(columns: Sequence[Sequence[str]]) -> Sequence[str]:
    """One label a row. Colons and backslashes in the parts are escaped, so different parts never join alike."""
    if len(columns) == 1:
        return columns[0]
    escaped = [{label: label.replace("\\", "\\\\").replace(":", "\\:") for label in set(each)} for each in columns]
    parts = [map(lookup.__getitem__, each) for lookup, each in zip(escaped, columns, strict=True)]
    return list(map(":".join, zip(*parts, strict=True)))


def look_up(labels: Sequence[str], numbers: Mapping[str, float]) -> Floats:
    return np.fromiter(map(numbers.__getitem__, labels), np.float64, len(labels))

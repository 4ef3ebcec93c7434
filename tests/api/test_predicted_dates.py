import pandas as pd
import pytest

import rvgal
from tests.engine.streams import counts, spec_of


def test_a_date_is_refused_only_where_the_model_has_seen_none():
    frame = counts(10, 4)
    frame["day"] = pd.date_range("2024-01-01", periods=40).astype("datetime64[s]").astype("int64")
    spec = spec_of("y ~ x + I((day - 1705000000) / 1000000) + (1 | g)", refine=False)
    model = rvgal.Model(spec).update(frame)
    assert model.predict({"x": 0, "day": "2024-01-01"}) == model.predict({"x": 0, "day": 1704067200})
    with pytest.raises(rvgal.RvgalError, match=r"row 1, column 'x': this is a date"):
        model.predict({"x": "2024-01-01", "day": "2024-01-01"})

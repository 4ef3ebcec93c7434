"""The speed benchmarks say so when they cannot run, or when an answer is wrong. Nothing here is timed."""

import os
from unittest.mock import patch

import pytest
from click.testing import CliRunner

from benchmarks.speed import checks
from benchmarks.speed.__main__ import main
from benchmarks.speed.measure import Failed
from rvgal import Parameter


@pytest.mark.parametrize(
    ("name", "status", "said"), [("worker-json", 1, "**not run**"), ("worker-jason", 2, "No benchmark is named")]
)
def test_nothing_is_skipped_in_silence(tmp_path, name, status, said):
    with patch.dict(os.environ):  # the command sets thread counts
        result = CliRunner().invoke(main, [name, "--quix-python", str(tmp_path / "absent")], catch_exceptions=False)
    assert result.exit_code == status
    assert said in result.output


@pytest.mark.parametrize("wrong", [[1.06], [float("nan")], [1.0, 1.0]])
def test_a_peer_with_another_answer_fails(wrong):
    ours = {"x": Parameter("x", 1.0, 0.1, 0.8, 1.2)}
    checks.peer_agrees([1.04], ours, ["x"])
    with pytest.raises(Failed):
        checks.peer_agrees(wrong, ours, ["x"])

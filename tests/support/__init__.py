"""Helpers that tests share."""

from tests.support.tools import RVGAL, environment, need_local_broker, need_tool, run_rvgal, skip_or_fail, wait_until

__all__ = ["RVGAL", "environment", "need_local_broker", "need_tool", "run_rvgal", "skip_or_fail", "wait_until"]

"""The ways to keep a posterior up with its records."""

from rvgal_engine.methods.adaptive import Adaptive
from rvgal_engine.methods.base import Method
from rvgal_engine.methods.paper import Paper

__all__ = ["METHODS", "Method"]

METHODS: dict[str, type[Method]] = {"adaptive": Adaptive, "paper": Paper}

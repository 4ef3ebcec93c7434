"""Live Bayesian mixed models on Kafka. The names here are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rvgal.live import read_posterior
    from rvgal.model import Model
    from rvgal.summary import Parameter, Summary
    from rvgal_model.errors import RvgalError
    from rvgal_producer.producer import Producer
    from rvgal_schemas.kafka.client import KafkaSettings
    from rvgal_tables import DataWarning, ReadOptions

__all__ = [
    "DataWarning",
    "KafkaSettings",
    "Model",
    "Parameter",
    "Producer",
    "ReadOptions",
    "RvgalError",
    "Summary",
    "read_posterior",
]

# Imported on first use, so that a producer never loads torch.
_HOMES = {
    "DataWarning": "rvgal_tables",
    "KafkaSettings": "rvgal_schemas.kafka.client",
    "Model": "rvgal.model",
    "Parameter": "rvgal.summary",
    "Producer": "rvgal_producer.producer",
    "ReadOptions": "rvgal_tables",
    "RvgalError": "rvgal_model.errors",
    "Summary": "rvgal.summary",
    "read_posterior": "rvgal.live",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rvgal' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__

import pytest

from rvgal_schemas.kafka.topics import create_topics


@pytest.fixture
def topics(kafka):
    """Settings whose topics exist."""
    create_topics(kafka, 3)
    return kafka

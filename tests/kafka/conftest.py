import pytest

from rvgal_schemas.kafka.topics import create_topics


@pytest.fixture
def kafka(kafka, request):
    """With topics: three partitions, unless the test is parametrised indirectly."""
    create_topics(kafka, getattr(request, "param", 3))
    return kafka


@pytest.fixture
def model_file(tmp_path):
    from tests.engine.streams import spec_of

    (tmp_path / "m.toml").write_text(spec_of().to_toml())
    return tmp_path / "m.toml"

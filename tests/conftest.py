import os
from uuid import uuid4

import pytest
from hypothesis import HealthCheck, settings

# Before torch loads: test processes run side by side, and their thread pools would fight.
os.environ["OMP_NUM_THREADS"] = "1"
# The developer's own deployment must not leak into tests.
for variable in [name for name in os.environ if name.startswith("RVGAL_") and not name.startswith("RVGAL_TEST_")]:
    del os.environ[variable]

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"bootstrap_servers", "secured_broker"} & set(getattr(item, "fixturenames", ())):
            item.add_marker(pytest.mark.kafka)


@pytest.fixture(scope="session")
def bootstrap_servers():
    """Real Apache Kafka, shared by the tests of one process. Never stop it: start a LocalBroker for that."""
    from tests.support.brokers import any_broker

    with any_broker() as servers:
        yield servers


@pytest.fixture(scope="session")
def secured_broker(tmp_path_factory):
    """A broker that demands TLS, SASL and ACLs."""
    from tests.support import need_local_broker
    from tests.support.secured_broker import SecuredBroker

    need_local_broker()
    with SecuredBroker(tmp_path_factory.mktemp("secured")) as broker:
        yield broker
        broker.kill()


@pytest.fixture
def registry(monkeypatch):
    """A small Schema Registry on loopback."""
    from tests.support.registry import Registry

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Registry() as running:
        yield running


@pytest.fixture
def kafka(bootstrap_servers):
    """Settings with a prefix of their own. The topics do not exist yet."""
    from rvgal_schemas.kafka.client import KafkaSettings
    from tests.support.brokers import delete_topics

    settings = KafkaSettings(bootstrap_servers, f"test-{uuid4().hex[:12]}")
    yield settings
    delete_topics(settings)

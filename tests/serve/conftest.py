from types import SimpleNamespace
from uuid import uuid4

import pytest

from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.topics import create_topics
from tests.engine.streams import counts, spec_of
from tests.serve.serving import send, served
from tests.support.brokers import delete_topics
from tests.support.workers import run_until_idle

MARKUP = '<img src=x onerror="document.title=1">/&?é'


@pytest.fixture
def kafka(kafka):
    create_topics(kafka, 2)
    return kafka


@pytest.fixture(scope="package")
def clinic(bootstrap_servers):
    """Three settled models and a server of them. Tests leave them as they are."""
    kafka = KafkaSettings(bootstrap_servers, f"test-{uuid4().hex[:12]}")
    create_topics(kafka, 3)
    frame = counts(24, 8).assign(arm=["drug", "placebo"] * 96, site=["north"] * 96 + [MARKUP] * 96)
    frame["g"] = frame["g"].astype(str).replace("23", MARKUP)
    frame.loc[frame["g"] == MARKUP, "y"] += 12  # so that the report names it
    specs = [
        spec_of("y ~ x + arm + (1 | g)", levels={"arm": ["placebo", "drug"]}, questions={"rises": "x > 0"}),
        spec_of("log(y + 1) ~ x + (1 | g)", "gaussian", name="sites", by="site"),
        spec_of(name="one-pass", method="paper"),
    ]
    for spec in specs:
        send(kafka, spec, frame)
    run_until_idle(kafka, *specs)
    with served(kafka) as client:
        yield SimpleNamespace(kafka=kafka, frame=frame, client=client, markup=MARKUP)
    delete_topics(kafka)

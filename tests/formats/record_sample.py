"""Store a sample of today's formats: `python -m tests.formats.record_sample`.

Run it once when FORMAT goes up or a schema is added. Samples of released formats are never changed or removed.
"""

import json
from base64 import b64decode, b64encode
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from confluent_kafka import Message

from rvgal.live import Published
from rvgal.operations.backup import write_backup
from rvgal_consumer.ops.deployment import Deployment
from rvgal_producer.producer import Producer
from rvgal_schemas.kafka.client import KafkaSettings
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import create_topics
from rvgal_schemas.records.keys import ModelKey
from rvgal_schemas.records.latest import in_parts
from rvgal_schemas.records.observation import OBSERVATION
from tests.engine.streams import counts, records_of, spec_of
from tests.engine.streams import record as observation
from tests.support.brokers import any_broker, delete_topics
from tests.support.workers import published, run_until_idle, send_records, write_state

FORMAT = 2
SAMPLES = Path(__file__).parent / "samples"
PARTITIONS = 2


def messages(sample, topic):
    """Each stored message's partition, key and value."""
    return [(each[0], each[1] and each[1].encode(), each[2] and b64decode(each[2])) for each in sample["topics"][topic]]


def record(kafka, folder):
    frame = counts(8, 4).round(2).assign(k=[0, 1, 2, 3] * 8, site=["a"] * 16 + ["b"] * 16, t=[1, 2, 3, 40] * 8)
    specs = [
        spec_of(name="plain", publish_effects=True, questions={"rises": "x > 0", "ratio": "exp(x)"}),
        spec_of(name="frozen", limits={"kept_rows": 24}),
        spec_of(name="condensed", limits={"group_rows": 3}),
        spec_of(name="windowed", time="t", window=38.5),
        spec_of(name="by-site", by="site"),
        spec_of(name="paper", method="paper"),
        spec_of("y ~ x + (1 | g) + (1 | k)", name="crossed"),
        spec_of("y ~ x + (1 | g/k)", name="nested"),
        spec_of("y ~ x + (1 | g) + ou(t | g)", "gaussian", name="series", limits={"group_rows": 3}),
        spec_of(family="zero_inflated_poisson", name="zeros"),
    ]
    create_topics(kafka, PARTITIONS)
    frame.to_csv(folder / "rows.csv", index=False)
    for spec in specs:
        with Producer(spec, kafka) as producer:
            producer.send_file(folder / "rows.csv", source="rows")
    send_records(kafka, specs[0], [(b"key", b"not Avro")])
    with Producer(specs[0], kafka) as producer:
        producer.forget(7, for_good=True)
    for partition in range(PARTITIONS):  # one of the two must be moved
        stray = OBSERVATION.encode(observation("stray", partition, x=[0], y=[1]) | {"model": "plain"})
        write_state(kafka, kafka.topics.observations, None, stray, partition)
    run_until_idle(kafka, *specs)
    for key, value in in_parts(whole := ModelKey("plain"), Published(kafka).latest[whole], 100):
        write_state(kafka, kafka.topics.posteriors, key.encode(), value)

    topics = {}
    for name, topic in vars(kafka.topics).items():
        found = list(read_to_end(kafka, topic))
        if name == "posteriors":  # as compaction would leave it
            found = sorted({message.key(): message for message in found}.values(), key=Message.offset)
        topics[name] = [
            [each.partition(), each.key() and each.key().decode(), each.value() and b64encode(each.value()).decode()]
            for each in found
        ]
    posteriors = [published(kafka, spec.name, by) for spec in specs for by in (("a", "b") if spec.by else ("",))]
    return {"models": [spec.to_toml() for spec in specs], "posteriors": posteriors, "topics": topics}


def record_backup(kafka):
    spec = spec_of()
    create_topics(kafka, 3)
    send_records(kafka, spec, records_of(spec, counts(60, 4)[:40]))
    run_until_idle(kafka, spec)
    write_backup(Deployment(kafka, {}), SAMPLES / f"format-{FORMAT}.backup")
    delete_topics(kafka)


def main():
    target = SAMPLES / f"format-{FORMAT}.json"
    if target.exists():
        raise SystemExit(f"{target} exists. A released sample must stay as it is: raise FORMAT.")
    with any_broker() as servers, TemporaryDirectory() as folder:
        kafka = KafkaSettings(servers, f"sample-{uuid4().hex[:12]}")
        sample = record(kafka, Path(folder))
        delete_topics(kafka)
        record_backup(KafkaSettings(servers, f"sample-{uuid4().hex[:12]}"))  # it holds records of this format too
    SAMPLES.mkdir(exist_ok=True)
    target.write_text(json.dumps(sample).replace("], [", "],\n[") + "\n")


if __name__ == "__main__":
    main()

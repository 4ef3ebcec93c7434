"""A producer and a reader made from the `.avsc` files and the docs, with none of rvgal's code or libraries."""

from io import BytesIO
from pathlib import Path

import avro.io
import avro.schema
from kafka import KafkaConsumer, KafkaProducer, TopicPartition

SCHEMAS = Path(__file__).parents[2] / "schemas" / "rvgal_schemas" / "avro"


def schema_and_header(name):
    schema = avro.schema.parse((SCHEMAS / f"{name}.avsc").read_text())
    return schema, b"\xc3\x01" + schema.fingerprint("CRC-64-AVRO")


def decode(name, value):
    schema, header = schema_and_header(name)
    assert value[:10] == header
    return avro.io.DatumReader(schema).read(avro.io.BinaryDecoder(BytesIO(value[10:])))


def produce(servers, prefix, observations):
    schema, header = schema_and_header("observation.v1")
    producer, receipts = KafkaProducer(bootstrap_servers=servers, enable_idempotence=True), []
    for observation in observations:
        body = BytesIO()
        avro.io.DatumWriter(schema).write(observation, avro.io.BinaryEncoder(body))
        key = f"{observation['model']}/{observation['group']}".encode()
        receipts.append(producer.send(f"{prefix}.observations", header + body.getvalue(), key))
    for receipt in receipts:
        receipt.get(60)
    producer.close()


def read_posterior(servers, prefix, model):
    consumer = KafkaConsumer(bootstrap_servers=servers, isolation_level="read_committed", fetch_max_wait_ms=50)
    consumer.assign([place := TopicPartition(f"{prefix}.posteriors", 0)])
    consumer.seek_to_beginning()
    end, latest = consumer.end_offsets([place])[place], {}
    while consumer.position(place) < end:
        latest |= {message.key: message.value for message in consumer.poll(100).get(place, [])}
    consumer.close()
    return decode("posterior.v1", latest[f"posterior/{model}/".encode()])

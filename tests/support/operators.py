"""What operators and other teams do to topics, and the command line in this process."""

from contextlib import contextmanager
from dataclasses import replace

from click.testing import CliRunner
from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient, NewTopic

from rvgal.cli import main
from rvgal_schemas.kafka.log_reader import read_to_end
from rvgal_schemas.kafka.topics import create_topics, require_topics
from tests.support.brokers import delete_topics
from tests.support.tools import environment, wait_until


def command(kafka, *arguments, status=0, input=None):
    result = CliRunner().invoke(main, list(map(str, arguments)), input, environment(kafka), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def make_topic(kafka, name, partitions, config=None):
    admin = AdminClient(kafka.admin_config())
    created = NewTopic(name, partitions, config=config or {})
    wait_until(lambda: not admin.create_topics([created])[name].exception(), f"{name} is created")
    wait_until(lambda: admin.list_topics(name, 10).topics[name].partitions, f"{name} is listed")


def delete_topic(kafka, name):
    admin = AdminClient(kafka.admin_config())
    admin.delete_topics([name])[name].result()
    wait_until(lambda: name not in admin.list_topics(timeout=10).topics, f"{name} is gone")


def recreate(kafka, name, config=None):
    partitions = require_topics(kafka, name)[name]
    delete_topic(kafka, name)
    make_topic(kafka, name, partitions, config)


def put(kafka, topic, messages, **properties):
    """With a plain client. A message is a value, or the keywords of `produce`."""
    producer, failures = Producer({"bootstrap.servers": kafka.bootstrap_servers, **properties}), []
    producer.list_topics(topic, 10)
    for message in messages:
        keywords = message if isinstance(message, dict) else {"value": message}
        producer.produce(topic, **keywords, on_delivery=lambda error, _: failures.append(error))
    assert producer.flush(60) == 0 and not any(failures), failures


def contents(kafka, topic):
    """The committed messages as `put` takes them, so with their partitions and timestamps but not their offsets."""
    return [
        {"key": each.key(), "value": each.value(), "partition": each.partition(), "timestamp": each.timestamp()[1]}
        for each in read_to_end(kafka, topic)
    ]


@contextmanager
def other_prefix(kafka, suffix):
    other = replace(kafka, topic_prefix=kafka.topic_prefix + suffix)
    yield other
    delete_topics(other)


def mirror(kafka, other, keep=lambda role, messages: messages):
    create_topics(other, require_topics(kafka, kafka.topics.groups)[kafka.topics.groups])
    for role in ("observations", "groups", "posteriors"):
        put(other, getattr(other.topics, role), keep(role, contents(kafka, getattr(kafka.topics, role))))

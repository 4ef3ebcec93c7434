"""The Avro records and their keys. Nothing here needs a Kafka client."""

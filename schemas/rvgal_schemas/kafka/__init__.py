"""How to reach Kafka and a schema registry."""

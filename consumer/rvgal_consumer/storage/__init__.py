"""Committing state to Kafka, and restoring it."""

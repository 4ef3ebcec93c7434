"""What an operator sees: checks, logs, metrics and probes."""

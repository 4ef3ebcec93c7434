"""Live Bayesian mixed models on Kafka."""

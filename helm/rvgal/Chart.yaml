apiVersion: v2
name: rvgal
description: Workers that keep Bayesian mixed models up to date from Kafka
type: application
version: 0.1.0
appVersion: "0.1.0"

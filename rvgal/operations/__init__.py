"""What an operator does to a deployment's state, outside any worker. docs/runbook.md says when."""

"""From the input topic to batches of rows."""

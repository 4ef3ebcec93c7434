"""Groups' effects, and the distribution of new rows."""

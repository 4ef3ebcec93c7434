"""From groups' terms to a settled posterior."""

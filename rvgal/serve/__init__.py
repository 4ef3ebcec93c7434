"""`rvgal serve`: follows the state topics (`mirror`, `replica`) and answers over HTTP (`guard`, `api`)."""

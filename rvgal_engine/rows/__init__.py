"""The rows that a model holds, and the rules by which they come and go."""

"""A model's state as stored records, and back."""

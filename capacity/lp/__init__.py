"""The capacity region as a linear program. Only `models/` knows any particular hardware model."""

"""The `capacity` command."""

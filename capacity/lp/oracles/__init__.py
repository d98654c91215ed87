"""The region is known through an oracle. `protocol` says what one is, and `choice` picks it."""

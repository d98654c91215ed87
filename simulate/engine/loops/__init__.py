"""The loops over slots: where nothing is kept, and where pairs are, by queues or by a schedule."""

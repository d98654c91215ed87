"""The linear programme of the capacity region: written out whole, and by column generation."""

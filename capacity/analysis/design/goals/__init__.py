"""The best rates of one group under each goal of `allocate`."""

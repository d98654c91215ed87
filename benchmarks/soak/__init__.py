"""Random switches through every analysis, with the answers held against each other."""

"""Random switches through every analysis, held against each other and against a brute force."""

"""The paper's model, in which a pair that is not swapped in its own slot is lost."""

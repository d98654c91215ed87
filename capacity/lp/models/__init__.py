"""A folder for each hardware model, and the registry that gives each group of links its model."""

"""The paper's model, priced exactly for a few types on any number of links, such as long routes."""

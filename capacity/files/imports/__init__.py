"""Other programs' topologies, and tables of links and traffic, turned into a switch file."""

"""Switch files and rate tables, in and out."""

"""Switch files that come with the package. Each one's first line says what it shows."""

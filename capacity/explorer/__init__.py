"""The page of `capacity explore`. It asks the public functions, and works nothing out itself."""

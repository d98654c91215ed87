"""What to improve, how much of it is enough, and how to share the switch."""

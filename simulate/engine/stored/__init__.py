"""What the loops need where links keep pairs: the store, and a schedule made ready for it."""

"""The exact oracle for memories that channels share, and for purification after the swap."""

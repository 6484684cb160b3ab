"""The kernel of WeberDistance."""

"""The kernel of Weberized's curve."""

"""Weights from images or from ratings."""

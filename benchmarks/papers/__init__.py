"""Figures and claims of the papers, repeated."""

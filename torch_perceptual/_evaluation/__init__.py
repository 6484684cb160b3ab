"""Scoring files, comparing metrics with people, and fitting weights."""

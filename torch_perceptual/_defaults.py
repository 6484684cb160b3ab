"""Defaults that the command line shows in its help, before torch is loaded."""

MAX_PIXELS = 120_000_000

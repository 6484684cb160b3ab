"""Defaults that the command line shows in its help, before torch is loaded."""

MAX_PIXELS = 250_000_000  # above 200-megapixel phones and 240-megapixel pixel-shift cameras

"""Building blocks of the metrics. All work on speed lives here."""

"""From files to scores: decoding ahead, batching, ranks, maps and resuming."""

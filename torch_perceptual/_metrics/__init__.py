"""One file a metric, and the base class that holds them all to the same contract."""

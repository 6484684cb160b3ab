"""Time, memory, launches and instructions."""

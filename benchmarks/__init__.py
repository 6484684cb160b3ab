"""The measurements behind the manual. Run each from the repository, as `python -m benchmarks.speed.losses`."""

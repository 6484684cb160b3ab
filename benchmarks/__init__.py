"""The manual's measurements. Run each from the top folder, as `python -m benchmarks.speed.losses`."""

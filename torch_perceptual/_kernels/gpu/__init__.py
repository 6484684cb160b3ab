"""The GPU kernels, in Triton. Each has its own file, and all use `launching`."""

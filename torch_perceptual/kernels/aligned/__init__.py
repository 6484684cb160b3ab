"""The kernels of Aligned."""

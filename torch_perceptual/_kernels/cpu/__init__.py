"""The CPU kernels, in Numba. Each has its own file, and all use `compiling`, `threads` and `lanes`."""

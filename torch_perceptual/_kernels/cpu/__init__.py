"""The CPU kernels, by Numba. One file a kernel; `compiling`, `threads` and `lanes` serve them all."""

"""What the operator and the kernels must agree on."""

# Kernels make the default directions themselves. A code from 0 up is a place among those that are given.
INTENSITY, SHIFT = -1, -2

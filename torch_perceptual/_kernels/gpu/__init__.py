"""The GPU kernels, by Triton. One file a kernel; `launching` serves them all."""

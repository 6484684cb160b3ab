"""What the CPU kernels share: compiling and caching, threads, pointers and vectors."""

"""The kernels of AdaptiveDistortion."""

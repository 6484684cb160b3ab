"""What the metrics share, in plain PyTorch: the pyramid, colour, filters and pooling."""

"""`python -m torch_perceptual`, which is also how `torchrun -m` starts the command line."""

from .cli import main

if __name__ == "__main__":
    main()

"""The command line. Torch is imported only inside the commands, so that `--help` is quick."""

from .commands import app


def main() -> None:
    app(prog_name="torch-perceptual")

"""What every layer may use: checks of options, safe writing, and the terminal. It loads no torch."""

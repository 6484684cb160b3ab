"""The losses: the contract in `base.py`, and then one file for each, with its equations and its module."""

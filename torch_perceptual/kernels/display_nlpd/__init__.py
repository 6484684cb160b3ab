"""The kernel of DisplayNLPD's step to light."""

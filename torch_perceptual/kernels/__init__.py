"""Fused values and first derivatives. Deleting this folder would change nothing but speed."""

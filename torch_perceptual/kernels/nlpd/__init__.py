"""The kernels of NLPD and TextureNLPD. They share one pyramid, one operator and one pass back."""

"""Splines, the optimiser, the likelihoods, and predictions from them."""

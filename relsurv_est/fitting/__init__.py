"""The optimiser, each likelihood and the choice of smoothness, which together give a ``Fit``."""

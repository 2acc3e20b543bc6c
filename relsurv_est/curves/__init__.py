"""The shapes that a fitted model can take: survival as a function of coefficients, covariates and time."""

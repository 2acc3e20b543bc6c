"""The families of regression model. Each owns its curve, its likelihood and its saved state."""

"""From a formula to columns: factors, splines, smooths and their penalties."""

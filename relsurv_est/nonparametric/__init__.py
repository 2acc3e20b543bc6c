"""Risk-set sums, life tables, and the thin estimators over them."""

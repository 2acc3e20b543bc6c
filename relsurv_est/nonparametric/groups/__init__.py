"""A cohort's groups and strata: each one's estimate, and the averages, centiles and tests that are made from them."""

"""Drawing values for the gaps in a cohort's columns."""

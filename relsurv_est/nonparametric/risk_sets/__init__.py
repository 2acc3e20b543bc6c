"""Weighted sums over those at risk in exact time, the steps that they make, and their derivatives."""

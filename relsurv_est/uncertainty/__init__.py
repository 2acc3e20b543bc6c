"""Strategies that wrap an estimator and replace its intervals."""

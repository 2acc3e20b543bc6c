"""Checks, warnings, types, kernels and threads; the measures; the protocol between estimators and strategies."""

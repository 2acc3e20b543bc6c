"""Estimators that assume no shape for survival."""

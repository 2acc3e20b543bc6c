"""Bundled life tables, and simulators whose truth is known."""

from ._simulate import ExcessHazard, simulate_cohort, simulate_population
from ._us import load_us_rates

__all__ = ["ExcessHazard", "load_us_rates", "simulate_cohort", "simulate_population"]

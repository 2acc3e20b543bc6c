"""The individual measure: follow-up on the scale of the population's hazard, and its curve."""

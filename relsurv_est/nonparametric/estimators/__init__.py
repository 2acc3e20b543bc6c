"""The public estimators, each of which is little more than a choice of weight."""

"""The same steps from follow-up that is grouped into the intervals of a life table."""

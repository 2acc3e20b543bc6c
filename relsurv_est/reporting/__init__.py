"""Summary frames, intervals, plots and HTML."""

"""Life tables with one row of column names: long, wide, or from the Human Mortality Database."""

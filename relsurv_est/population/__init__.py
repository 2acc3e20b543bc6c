"""Rate tables, and people matched to them."""

"""Saving and loading. The format is set out in docs/saving.md, and a file of any version must always open."""

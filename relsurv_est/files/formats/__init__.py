"""Formats: from the bytes of a file to a frame, or to rows of fields. `_read.Opened` picks the reader."""

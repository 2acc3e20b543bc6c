"""Life tables as statistics offices lay them out, turned into cells by `_read.read_published`."""

"""A saved file as JSON and arrays, and the reading of its entries, in which nothing is taken on trust."""

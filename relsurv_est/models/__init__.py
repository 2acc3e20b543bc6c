"""The public model classes, each of which puts a design, a curve and a likelihood together."""

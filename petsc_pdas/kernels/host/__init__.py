"""Loops over the arrays of a host code."""

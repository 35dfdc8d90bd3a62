"""Mesh files: a module for each family of formats. ``read.py`` chooses among them."""

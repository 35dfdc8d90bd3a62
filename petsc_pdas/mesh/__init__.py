"""Meshes: make, read and check them, assemble P1 matrices, and share them out over the ranks."""

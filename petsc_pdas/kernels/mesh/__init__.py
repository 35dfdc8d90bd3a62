"""These kernels refine a mesh, and assemble its matrices."""

"""Labels on pixels and voxels: a module for each format. ``read.py`` chooses among them."""

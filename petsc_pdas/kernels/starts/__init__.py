"""The loops that make initial states: power diagrams, and labels on voxels."""

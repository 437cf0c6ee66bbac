"""Meshes, and the spaces and measures on them. This layer knows nothing of the model."""

"""The error in space, and the meshes that keep it small."""

"""Shapes and meshes as plain arrays, before they carry any function."""

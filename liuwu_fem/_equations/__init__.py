"""Equations as named fields and a list of terms. Nothing here knows a mesh."""

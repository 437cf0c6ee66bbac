"""Figures, animations and the report. They are drawn with no display."""

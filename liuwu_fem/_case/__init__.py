"""Case files: from text to a simulation."""

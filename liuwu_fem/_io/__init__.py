"""The run folder, and data from files: writing safely, and reading any released version."""

"""The schemes that take one step in time. This layer knows no files, and no kind of wall."""

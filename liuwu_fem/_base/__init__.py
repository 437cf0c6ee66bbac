"""Errors, agreement between ranks, and the process. This layer knows nothing of the subject."""

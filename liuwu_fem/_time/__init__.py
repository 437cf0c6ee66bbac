"""Time schemes and the loop over steps. This layer knows no files, and no kind of wall."""

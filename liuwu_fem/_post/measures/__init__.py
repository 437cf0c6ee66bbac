"""The measures behind `liuwu_fem.measures`, on the plain arrays of a snapshot."""

"""The discrete problem M(x) ẋ = F(x, t; p), which is all that a solver sees of a model."""

"""The terms that `Equations` takes beside the coefficients of its fields.

`Energy` and `Reaction` are formulas, as in a case file. The other three are UFL, for what a formula
cannot say.
"""

from ._equations.given import DissipationForm, Energy, EnergyForm, Reaction, ResidualForm

__all__ = ["DissipationForm", "Energy", "EnergyForm", "Reaction", "ResidualForm"]

"""The terms that `Equations` takes, beside the coefficients of its fields.

`Energy`, `Reaction`, `BoundaryValue`, `Elasticity`, `Convection`, `Flow` and `Noise` are given by
formulas and numbers, as in a case file. For what a formula cannot say, `EnergyForm`,
`DissipationForm` and `ResidualForm` each take a function that returns a UFL form.
"""

from ._model.flow import Flow
from ._model.given import (
    BoundaryValue,
    Convection,
    DissipationForm,
    Energy,
    EnergyForm,
    Noise,
    Reaction,
    ResidualForm,
)
from ._presets.elasticity import Elasticity

__all__ = [
    "BoundaryValue",
    "Convection",
    "DissipationForm",
    "Elasticity",
    "Energy",
    "EnergyForm",
    "Flow",
    "Noise",
    "Reaction",
    "ResidualForm",
]

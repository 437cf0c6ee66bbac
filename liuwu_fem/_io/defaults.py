"""The defaults with which a run was begun, and which it keeps when it is resumed."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._base.parallel import on_root
from .._model.equations import as_equations
from .._presets.cahn_hilliard import Model, checked, given_arguments, uses_wetting
from .._simulation.simulation import Simulation, set_model
from .._symbolic.structure import is_positive
from ..walls import LiuWu, Static
from . import layout, sweep_folder
from .layout import Record

_FLOOR = 1e-6  # the default in versions 1 and 2, for a mobility that can reach 0


def version_begun(meta: Record) -> int:
    """The version of the format in which the run of a checkpoint was begun."""
    return int(meta.get("begun_in") or meta["version"])


def begun_in(folder: Path) -> int:
    """The same for a run folder. A run of a sweep that is yet to start follows the others."""
    is_member = sweep_folder.is_sweep(folder.parent)
    others = sorted(folder.parent.iterdir()) if is_member else []
    found = filter(None, map(layout.checkpoint_notes, [folder, *others]))
    return next(map(version_begun, found), layout.VERSION)


def model_of(arguments: Mapping[str, Any], version: int) -> Model:
    """A model in which each omitted argument has the default of a version of the format."""
    if version > 2:
        return Model(**arguments)
    defaults: dict[str, Any] = {}
    if uses_wetting(
        [arguments.get("wall_potential"), *arguments.get("part_potentials", {}).values()]
    ):
        defaults = {"wall": Static()}
        if arguments.get("gradient") is None:
            potential = arguments.get("potential", "double-well")
            defaults = {"wall": LiuWu(), "kappa": 1.0, "wall_potential": potential}
    model = Model(**defaults | {k: v for k, v in arguments.items() if v is not None})
    # Each formula had its own floor, or none. One key must serve all, so the bulk's decides.
    formulas = {
        key: m.bound for key, m in checked(model).mobilities.items() if not m.bound.is_number
    }
    deciding = [formulas["mobility"]] if "mobility" in formulas else formulas.values()
    if model.mobility_floor is None and not all(map(is_positive, deciding)):
        return Model(**given_arguments(model), mobility_floor=_FLOOR)
    return model


def adopt(simulation: Simulation, folder: Path) -> int:
    """Give a simulation the defaults of the run that it is to resume, and return their version."""
    version = on_root(simulation.domain.comm, lambda: begun_in(folder))
    equations = as_equations(simulation.model)
    if version < layout.VERSION and isinstance(equations.model, Model):
        model = model_of(given_arguments(equations.model), version)
        if model != equations.model:
            is_alone = isinstance(simulation.model, Model)
            set_model(simulation, model if is_alone else replace(equations, model=model))
    return version


def recorded_settings(meta: Record, present: Record) -> Record:
    """A checkpoint's settings. Before version 3 they left out a floor that was the default."""
    settings: Record = meta["settings"]
    if meta["version"] <= 2 and present.get("model", {}).get("mobility_floor") == _FLOOR:
        return settings | {"model": {"mobility_floor": _FLOOR} | settings.get("model", {})}
    return settings

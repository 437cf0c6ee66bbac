"""The refusal of changes that a script makes between steps, and that a run would ignore."""

from collections.abc import Mapping

from .._base.errors import InputError
from .._base.parallel import together
from .._fem.domain import Domain, require_unmoved
from .._model.equations import Equations
from .state import State, edited_in

_MOST_SHOWN = 4  # states of one step that are kept, to be looked at for changes


class Fixtures:
    """What a script can reach but a run cannot follow: meshes, parameters and states' functions."""

    def __init__(self, domain: Domain, equations: Equations) -> None:
        self._domain, self._shown = domain, list[State]()
        owners = (equations, equations.model) if equations.model else (equations,)
        self._parameters: list[Mapping[str, object]] = [owner.parameters for owner in owners]
        self._as_they_were: list[dict[str, object]] = []

    def shown(self, state: State) -> State:
        """Note that the script gets this state, and return it."""
        self._shown = [s for s in self._shown if s.step == state.step][-_MOST_SHOWN:]
        self._shown.append(state)
        return state._with_ghosts()

    def require_unchanged(self, present: Domain) -> None:
        """Refuse to take a step after a change that it would ignore. Every rank must call this."""
        shown, self._shown = self._shown, []
        self._as_they_were = self._as_they_were or [dict(given) for given in self._parameters]
        with together(present.comm):
            for domain in {self._domain, present}:
                require_unmoved(domain)
            for now, before in zip(self._parameters, self._as_they_were, strict=True):
                if names := [name for name in before if now.get(name) not in (before[name],)]:
                    raise InputError(
                        f"the parameter {names[0]!r} was changed during the run, but formulas read "
                        "it only once. Write it as a formula of t, use domain.constant in a term "
                        "in UFL, or start a new Simulation from this state's fields."
                    )
            if edited := [name for state in shown for name in edited_in(state)]:
                raise InputError(
                    f"the values of state[{edited[0]!r}] were changed, but the run does not read "
                    "them. To go on from them, give that function to a new Simulation as its "
                    "start. For any other use, change a .copy() of it."
                )

"""What earlier releases pickled, brought up to date. No other module knows their names or forms.

Format 1 is that of commit 9cb5810, and format 2 that of commit 99784de.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ENVELOPES = "samplers.rejection.kernels."

# For each module that is gone, the one that now has its names.
_MOVED = {
    "kernels.box_search": _ENVELOPES + "box_search",
    "kernels.piecewise": _ENVELOPES + "piecewise",
    "kernels.ratio_of_uniforms": _ENVELOPES + "ratio_of_uniforms",
    **{
        f"kernels.rejection.{name}": _ENVELOPES + name
        for name in ("bin_method", "box_search", "piecewise", "pooling", "ratio_of_uniforms")
    },
    "steps.base": "samplers.base",
    "steps.categorical": "samplers.categorical.step",
    "steps.changepoint": "samplers.changepoint.step",
    "steps.conjugate": "samplers.conjugate.step",
    "steps.latent": "samplers.latent_gaussian.step",
    "steps.nuts": "samplers.nuts.step",
    "steps.piecewise": "samplers.rejection.piecewise",
    "steps.precision": "samplers.gaussian.step",
    "steps.ratio_of_uniforms": "samplers.rejection.ratio_of_uniforms",
    "kernels.gaussian.latent": "samplers.latent_gaussian.kernels.sweep",
    "kernels.hamiltonian.adaptation": "samplers.nuts.kernels.adaptation",
    "kernels.hamiltonian.dynamics": "samplers.nuts.kernels.dynamics",
    "kernels.hamiltonian.hops": "multimodal.kernels.axis_jumps",
    "kernels.jumps": "multimodal.kernels.jumps",
    "updates.hamiltonian": "samplers.nuts.move",
    "updates.latent.start": "samplers.latent_gaussian.laplace",
    "updates.latent.tuning": "samplers.latent_gaussian.adaptation",
    "updates.latent.standin": "samplers.latent_gaussian.approximation",
    "updates.rivals": "multimodal.move",
    "updates.segments.pooled": "samplers.changepoint.moves.pooled",
}


class _FormerModules:
    """Lets `pickle` import the modules that are gone, and the packages around them."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _, former = name.partition(".")  # type: ignore[assignment]
        is_ours = package == __package__ and any(f"{x}.".startswith(f"{former}.") for x in _MOVED)
        return ModuleSpec(name, self, is_package=True) if is_ours else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if home := _MOVED.get(module.__name__.partition(".")[2]):
            vars(module)["__getattr__"] = import_module(f"{__package__}.{home}").__getattribute__


sys.meta_path.append(_FormerModules())

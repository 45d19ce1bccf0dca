"""`fit`, which hands each kind of model to its own module."""

from typing import Any

from ._result import Fit


def fit(model: Any, data: Any, **options: Any) -> Fit:
    """Estimate the parameters of `model` from `data` by maximum likelihood, starting from `model`."""
    if any(kind.__name__ == "DiscreteChain" for kind in type(model).__mro__):
        from ._discrete import fit_discrete

        return fit_discrete(model, data, **options)

    from ..models._diffusion import Diffusion

    if isinstance(getattr(model, "signal", None), Diffusion):
        from ._diffusion import fit_diffusion

        return fit_diffusion(model, data, **options)

    from ._hidden import fit_hidden

    return fit_hidden(model, data, **options)

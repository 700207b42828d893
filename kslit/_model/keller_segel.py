"""The Keller-Segel cases of the particle model."""

import math
from typing import Any

from kslit._data.arguments import number, positive, whole
from kslit._model.model import MAX_DIM, Model
from kslit._model.profiles import InversePower, Profile


def strength_of(dim: int) -> float:
    """What multiplies chi: 2 on the line, and otherwise one over the area of the unit sphere."""
    return 2.0 if dim == 1 else math.gamma(dim / 2) / (2 * math.pi ** (dim / 2))


def keller_segel(
    dim: int = 2,
    chi: float = 2.0,
    cutoff: float = 0.05,
    bandwidth: float | None = 0.01,
    **options: Any,
) -> Model:
    """The Keller-Segel model with a cut-off profile and blob diffusion.

    phi(r) is ``2 chi / max(r, r_c)^2`` in one dimension, and ``chi / (S_d max(r, r_c)^d)`` in
    more, where S_d is the area of the unit sphere.

    Parameters
    ----------
    dim : int
    chi : float
        Chemotactic sensitivity.
    cutoff : float
        r_c, below which the profile is constant.
    bandwidth : float or None
        h, or None for no blob term.
    **options
        Further parameters of `Model`.
    """
    dim = whole("dim", dim)
    chi = number("chi", chi)
    strength = chi * strength_of(min(dim, MAX_DIM))
    profile = InversePower(strength, max(dim, 2), cutoff=positive("cutoff", cutoff))
    return Model(dim, profile, bandwidth=bandwidth, **options)


def stochastic_keller_segel(
    chi: float = 2.0, epsilon: float = 0.01, eta: float = 0.01, **options: Any
) -> Model:
    """The planar Keller-Segel model with noise, and ``phi(r) = chi / (2 pi (r^2 + eps^2))``.

    Parameters
    ----------
    chi : float
        Chemotactic sensitivity.
    epsilon : float
        Regularisation length.
    eta : float
        Noise level: sigma = sqrt(2) eta.
    **options
        Further parameters of `Model`.
    """
    strength = number("chi", chi) / (2 * math.pi)
    profile: Profile = InversePower(strength, 2, epsilon=positive("epsilon", epsilon))
    return Model(2, profile, noise=math.sqrt(2) * number("eta", eta, at_least=0), **options)

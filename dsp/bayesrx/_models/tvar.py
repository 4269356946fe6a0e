"""The autoregression of Yee and others, "Approximate Conditional Mean Particle Filter"."""

from typing import Literal

from pydantic import Field

from bayesrx._models.base import Model
from bayesrx._models.noise import Mixture, Noise, mixture


class TvarModel(Model):
    """An autoregression whose coefficients drift, seen in noise. The state is [z, a1, ..., aP].

    Each step, a = beta·a + noise, then z = a1·(the last z) + ... + aP·(the Pth last) + driving
    noise. What is observed is z + observation noise.
    """

    type: Literal["tvar"] = "tvar"
    order: int = Field(ge=1, le=64)
    """P, the number of coefficients."""
    beta: float = Field(1.0, ge=-1, le=1)
    """The share of each coefficient that is left after a step."""
    coefficient_var: float = Field(ge=0, le=1e6)
    """The variance that each coefficient gains in a step."""
    prior_var: float = Field(0.5, ge=0, le=1e30)
    """Before the first observation, the variance about 0 of each coefficient and each earlier z."""
    driving_noise: Noise
    """A variance, or a list of components."""
    observation_noise: Noise
    """A variance, or a list of components."""

    @property
    def sizes(self) -> tuple[int, int]:
        return 1 + self.order, 1

    def noises(self) -> tuple[Mixture, Mixture]:
        """The driving noise, and the observation noise."""
        return (
            mixture("driving_noise", self.driving_noise, 1, "the signal"),
            mixture("observation_noise", self.observation_noise, 1, "the signal"),
        )

    def verify(self) -> None:
        self.noises()

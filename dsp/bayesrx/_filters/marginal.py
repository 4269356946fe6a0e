"""What `emkf` and `acm_pf` share on any model: particles that each carry a Gaussian belief.

They are from Yee, Reilly and Kirubarajan, "Approximate Conditional Mean Particle Filter".
"""

from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import Field

from bayesrx._arrays import Floats
from bayesrx._core import Output, Stream
from bayesrx._filters import check
from bayesrx._filters.base import Filter, FilterConfig
from bayesrx._kernels import innovations, particles
from bayesrx._models.noise import Mixture


class MarginalConfig(FilterConfig):
    particles: int = Field(100, ge=1, le=1_000_000)
    """How many there are. The cost is in proportion."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Of the random numbers."""
    proposal: Literal["optimal", "prior"] = "optimal"
    """Whether a particle's next value is drawn in the light of the observation, or blindly."""


C = TypeVar("C", bound=MarginalConfig)


class Marginal(Filter[C]):
    outputs: ClassVar = {
        **Filter.outputs,
        "ess": Output("<f8", "The effective number of particles, before resampling", optional=True),
    }
    saved: ClassVar[tuple[str, ...]] = ("taken", "clock", "cloud", "weights", "generator", "sums")
    cloud: Floats  # a particle for each index of the first axis

    def __init__(self, config: C, stream: Stream, noises: tuple[Mixture, ...]) -> None:
        super().__init__(config, stream)
        self.weights = np.full(config.particles, 1 / config.particles)
        self.generator = particles.seeded(config.seed)
        self.sums = np.zeros((self.width, innovations.COLUMNS))
        self._heaviness = 1.0
        if not all(noise.is_gaussian for noise in noises):
            self._heaviness = max(1.01, *(noise.heaviness() for noise in noises))
        self._ceiling = innovations.SURPRISING * self._heaviness**2

    def take_over(self, earlier: Self) -> bool:
        """The particles carry over, resampled to a new number. The model's test starts again."""
        if self.cloud.shape[1:] != earlier.cloud.shape[1:]:
            return False
        if self.config.seed == earlier.config.seed:
            self.generator[:] = earlier.generator
        parents = np.arange(len(self.cloud))
        if len(parents) == len(earlier.cloud):
            self.weights[:] = earlier.weights
        else:
            particles.resample(earlier.weights, 0.5, parents)
        self.cloud[:], self.clock[:] = earlier.cloud[parents], earlier.clock
        return True

    def check(self) -> dict[str, Any]:
        verdict = check.verdict(self.sums, self._heaviness, white=True)
        return {**verdict, "variance_over_bound": [None] * self.size}

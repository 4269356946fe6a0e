"""What every model says of itself."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from pydantic import model_validator

from bayesrx._config import Config


class Model(Config, ABC):
    type: str
    continuous: ClassVar[bool] = False  # whether observations may come at any times

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int]:
        """Of the state, and of an observation."""

    @abstractmethod
    def verify(self) -> None:
        """Raise ConfigError if the fields do not agree."""

    @model_validator(mode="after")
    def _verified(self) -> Self:
        self.verify()
        return self

"""Many models side by side, so that formulas can treat them at once."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from .parameters import FIELDS, MAX_STEPS, PARAMETERS, Model


class Lattice(NamedTuple):
    """What the shapes of a point's arrays depend on."""

    N: int
    steps: int = 1

    @classmethod
    def of(cls, model: Model) -> "Lattice":
        return cls(model.N, model.steps)

    @property
    def cells(self) -> int:
        """The sites that can hold adatoms."""
        return self.steps * (self.N - 1)


class Models:
    """Many models, with each attribute of a Model as an array. The arrays broadcast."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        """A field that is missing, as in an older store, has its default."""
        self.fields = {
            name: np.asarray(fields.get(name, about.default), np.int64 if about.is_whole else float)
            for name, about in PARAMETERS.items()
        }

    @classmethod
    def of(cls, models: Iterable[Model]) -> Self:
        listed = list(models)
        return cls({name: [getattr(model, name) for model in listed] for name in FIELDS})

    def __getattr__(self, name: str) -> Any:
        if name not in FIELDS:
            raise AttributeError(name)
        return self.fields[name]

    def __getitem__(self, key: Any) -> "Models":
        return Models({name: values[key] for name, values in self.fields.items()})

    def __len__(self) -> int:
        return len(self.N)

    def model(self, row: int) -> Model:
        return Model(*(values[row].item() for values in self.fields.values()))

    def lattice(self, row: int = 0) -> Lattice:
        return Lattice(int(self.N.flat[row]), int(self.steps.flat[row]))

    def by_lattice(self) -> Iterator[tuple[Lattice, np.ndarray]]:
        """Each lattice, and the rows that have it."""
        codes = self.N * (MAX_STEPS + 1) + self.steps
        for code in np.unique(codes):
            rows = np.flatnonzero(codes == code)
            yield self.lattice(rows[0]), rows

    def first(self) -> Model:
        return Model(*(values.flat[0].item() for values in self.fields.values()))

    epsilon: Any = Model.epsilon
    c_eq: Any = Model.c_eq

"""Many models side by side, so that formulas can treat them at once."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from .parameters import FIELDS, Model


class Models:
    """Has a Model's attributes, each an array. They broadcast against each other."""

    def __init__(self, fields: Mapping[str, Any]) -> None:
        self.fields = {name: np.asarray(fields[name]) for name in FIELDS}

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

    def first(self) -> Model:
        return Model(*(values.flat[0].item() for values in self.fields.values()))

    epsilon: Any = Model.epsilon
    c_eq: Any = Model.c_eq

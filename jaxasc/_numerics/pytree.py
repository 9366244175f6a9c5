"""Frozen dataclasses that JAX takes apart and rebuilds without calling their constructors."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**kwargs: Any) -> Any:
    """A field that belongs to the tree's structure, not to its leaves."""
    return dataclasses.field(metadata={"static": True}, **kwargs)


def transient() -> Any:
    """A field that is no part of the tree. JAX's transforms drop it."""
    return dataclasses.field(metadata={"transient": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, transient))
class Pytree:
    """Every subclass is a frozen dataclass and a pytree.

    Unflattening skips `__init__`, so constructors are free to convert and validate.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(
            cls, frozen=True, eq=False, repr=False, init="__init__" not in vars(cls)
        )
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        data = [field.name for field in fields if not field.metadata]
        meta = [field.name for field in fields if field.metadata.get("static")]

        def flatten(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(node)
            return [values[name] for name in data], tuple([values[name] for name in meta])

        def flatten_with_keys(node: Pytree) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(data + meta, [*children, *structure], strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

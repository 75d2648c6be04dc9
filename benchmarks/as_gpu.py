"""The engine's programs for a GPU, run on a CPU, with a count of what they ask of the host."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.extend import core

from kclust_jax.engine import placement
from kclust_jax.engine.placement import Placement


@dataclass
class Tally:
    """By kernel, its `launches` and the `predicates` of its loops and branches; and how often each
    host array was among the `uploads`, by its shape, bytes and digest."""

    launches: Counter[str] = field(default_factory=Counter)
    predicates: Counter[str] = field(default_factory=Counter)
    uploads: Counter[tuple[tuple, int, bytes]] = field(default_factory=Counter)

    @property
    def waits(self) -> int:
        """At most. Every launch counts, though the host reads the results of only some."""
        return self.launches.total() + self.predicates.total()

    @property
    def uploaded_bytes(self) -> int:
        return sum(size * times for (_, size, _), times in self.uploads.items())

    def repeats(self, entries: int) -> int:
        """The uploads of more than so many `entries` that repeated an earlier one."""
        return sum(times - 1 for key, times in self.uploads.items() if math.prod(key[0]) > entries)

    def upload(self, arrays: Any) -> None:
        for array in jax.tree.leaves(arrays):
            if isinstance(array, np.ndarray):
                digest = hashlib.sha1(np.ascontiguousarray(array).data).digest()
                self.uploads[array.shape, array.nbytes, digest] += 1


def counting(function: Callable[..., Any], tick: Callable[[], None]) -> Callable[..., Any]:
    """`function`, calling `tick` wherever a GPU's host would read a predicate.

    That is at each test of a `while` and each `cond`, at any depth. A `scan` has a static length.
    """

    def rewritten(program: core.ClosedJaxpr, *, ticks: bool = False) -> core.ClosedJaxpr:
        def run(*values: Any) -> Any:
            if ticks:
                jax.debug.callback(tick)
            return evaluated(program, values)

        return jax.make_jaxpr(run)(*program.in_avals)

    def evaluated(program: core.ClosedJaxpr, arguments: Any) -> list[Any]:
        jaxpr = program.jaxpr
        known = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
        )

        def read(name: Any) -> Any:
            return name.val if isinstance(name, core.Literal) else known[name]

        for step in jaxpr.eqns:
            params, values = dict(step.params), list(map(read, step.invars))
            if step.primitive.name == "cond":
                params["branches"] = tuple(rewritten(one, ticks=True) for one in params["branches"])
            inner = [key for key, value in params.items() if isinstance(value, core.ClosedJaxpr)]
            if inner and step.primitive.name not in ("while", "scan"):  # a plain call
                results = evaluated(params[inner[0]], values)
            else:
                params |= {key: rewritten(params[key], ticks=key == "cond_jaxpr") for key in inner}
                results = step.primitive.bind(*values, **params)
                results = results if step.primitive.multiple_results else [results]
            known.update(zip(step.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def counted(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = evaluated(program, jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return counted


@contextmanager
def as_gpu() -> Iterator[Tally]:
    """Within this, the engine takes its CPU device for a GPU."""
    tally, compiled, put = Tally(), placement._compiled, Placement.put

    @cache
    def counted(
        mesh: Any, run: Any, kernel: Any, specs: Any, returns: Any, donate: Any, *rest: Any
    ) -> Any:
        name = kernel.__name__
        program = compiled(mesh, run, kernel, specs, returns, donate, *rest).__wrapped__
        program = jax.jit(
            counting(program, lambda: tally.predicates.update([name])),
            donate_argnums=donate,
            compiler_options=placement.cpu_options(False),
        )

        def launch(*arguments: Any) -> Any:
            tally.launches[name] += 1
            tally.upload(arguments)
            return program(*arguments)

        return launch

    def counted_put(self: Placement, arrays: Any, *spec: Any) -> Any:
        tally.upload(arrays)
        return put(self, arrays, *spec)

    with (
        mock.patch.multiple(Placement, wide=True, put=counted_put),
        mock.patch.object(placement, "_compiled", counted),
    ):
        yield tally
        jax.effects_barrier()

"""Preprocessing and Algorithm 3, from end to end."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kclust_kernels.pseudo.chance import repetition_keys
from kclust_kernels.pseudo.k_center import ClientLists, k_center
from kclust_kernels.pseudo.preprocess import Cores, Pipage, choose_in_cores, round_pipage
from kclust_kernels.pseudo.updates import Rules, iterate


class Tables(NamedTuple):
    """All that is the same in every repetition.

    `labels` (s,) name the facilities' draws, and `lists` (width, s) are their neighbors. `pipage`
    has each core's mass at its anchor: wherever the mass goes, it is one entry of the same size.
    """

    labels: Array
    cores: Cores
    pipage: Pipage
    lists: Array
    clients: ClientLists
    rules: Rules


@dataclass(frozen=True)
class PseudoRounding:
    """The kernel for one value of Δ, which sets shapes."""

    delta: int

    def __call__(self, tables: Tables, seed: Array, repetitions: Array) -> Array:
        """The open facilities (b, s) of `repetitions` (b,); none where the lists ran short."""
        keys = repetition_keys(seed, repetitions)
        keeps_core = choose_in_cores(tables.cores, tables.labels, keys)
        copies = jnp.where(keeps_core, round_pipage(tables.pipage, keys)[tables.cores.anchor], 0)
        state = iterate(tables.lists, tables.labels, tables.rules, copies, keys, self.delta)
        copies = jnp.where(state.forced, self.delta, state.copies)
        opened, short = lax.cond(
            ((copies > 0) & (copies < self.delta)).any(),
            lambda: k_center(tables.clients, copies, self.delta),
            lambda: (copies > 0, state.short),  # nothing is left to round
        )
        return (opened & ~(short | state.short)[None]).T

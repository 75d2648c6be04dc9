"""What makes a program give the same bits on a GPU, whatever its caller has set."""

from contextlib import contextmanager
from unittest import mock

import jax
from jax.extend import core

from kclust_jax.engine import placement
from kclust_kernels.executors import WIDE

HIGHEST = (jax.lax.Precision.HIGHEST,) * 2
KEEP_WHOLE = {"reshape", "neg", "broadcast_in_dim", "squeeze", "transpose"}


def _programs(jaxpr):
    yield jaxpr
    for step in jaxpr.eqns:
        for inner in core.jaxprs_in_params(step.params):
            yield from _programs(inner)


def _is_whole(jaxpr, name):
    """Whether the variable `name` comes straight from a `floor`."""
    for step in jaxpr.eqns:
        if any(name is result for result in step.outvars):
            if step.primitive.name == "jit":
                inner = step.params["jaxpr"].jaxpr
                result = inner.outvars[step.outvars.index(name)]
                if step.params["name"] not in ("ravel", "negative"):
                    return _is_whole(inner, result)
            elif step.primitive.name not in KEEP_WHOLE:
                return step.primitive.name == "floor"
            return _is_whole(jaxpr, step.invars[0])
    return False


def faults(function, *arguments):
    """Scattered sums that depend on their order, and products that a GPU would make in TF32.

    Whole numbers add exactly in float64, in any order.
    """
    found = []
    for jaxpr in _programs(jax.make_jaxpr(function)(*arguments).jaxpr):
        for step in jaxpr.eqns:
            name = step.primitive.name
            if name in ("scatter-add", "scatter-sub", "scatter-mul"):
                dtype = step.invars[2].aval.dtype
                if dtype.kind == "f" and not (
                    dtype == "float64" and _is_whole(jaxpr, step.invars[2])
                ):
                    found.append("scatter")
            elif name == "dot_general" and step.params["precision"] != HIGHEST:
                found.append("product")
    return found


_checked = set()


@contextmanager
def checking_programs():
    """Check the GPU's form of every kernel that the engine launches. Yields their names."""
    compiled, names = placement._compiled, set()

    def checked(mesh, run, kernel, *how):
        def launch(*arguments):
            names.add(kernel.__name__)
            key = kernel, how[-1], jax.tree.structure(arguments)
            if key not in _checked:
                _checked.add(key)
                program = jax.jit(lambda *values: kernel(WIDE, *values, **dict(how[-1])))
                assert not faults(program, *arguments), kernel.__name__
                lowered = program.trace(*arguments).lower(lowering_platforms=("cuda",))
                assert "callback" not in lowered.as_text()
            return compiled(mesh, run, kernel, *how)(*arguments)

        return launch

    with mock.patch.object(placement, "_compiled", checked):
        yield names

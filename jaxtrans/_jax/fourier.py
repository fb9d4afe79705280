"""Fourier transforms that cannot hang a CPU, however widely they are vmapped.

XLA gives a large batch of transforms to the thread pool that it is itself running in, and waits. As
many such batches at once as there are cores therefore never return, and a derivative makes two. A
small batch runs in its own thread, so on a CPU a large one is taken in pieces. Only a primitive
still sees the whole batch after any nest of `vmap` and autodiff.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_MOST_AT_ONCE = 2**14  # numbers; XLA's library starts threads at twice as many


@dataclasses.dataclass(frozen=True)
class _Fourier:
    """Between `size` real numbers and their spectrum, along the last axis."""

    size: int
    is_inverse: bool
    is_transposed: bool = False

    def __call__(self, values: Array) -> Array:
        plain: Callable[..., Array] = jnp.fft.irfft if self.is_inverse else jnp.fft.rfft
        if not self.is_transposed:
            return plain(values, self.size)
        other = _Fourier(self.size, not self.is_inverse)
        given = jax.eval_shape(other, values)
        return jax.linear_transpose(lambda x: plain(x, self.size), given)(values)[0]


def rfft(values: Array) -> Array:
    return _primitive.bind(values, transform=_Fourier(len(values), is_inverse=False))


def irfft(spectrum: Array, size: int) -> Array:
    return _primitive.bind(spectrum, transform=_Fourier(size, is_inverse=True))


def _whole(values: Array, *, transform: _Fourier) -> Array:
    return transform(values)


def _in_pieces(values: Array, *, transform: _Fourier) -> Array:
    *lanes, length = values.shape
    most = max(_MOST_AT_ONCE // transform.size, 1)
    if math.prod(lanes) <= most:
        return transform(values)
    return lax.map(transform, values.reshape(-1, length), batch_size=most).reshape(*lanes, -1)


def _result(values: ShapedArray, *, transform: _Fourier) -> ShapedArray:
    if jnp.issubdtype(values.dtype, jnp.complexfloating):
        length = transform.size
        dtype = jnp.finfo(values.dtype).dtype
    else:
        length = transform.size // 2 + 1
        dtype = jnp.dtype(f"complex{16 * values.dtype.itemsize}")
    return values.update(shape=(*values.shape[:-1], length), dtype=dtype)


def _batched(args: Sequence[Array], axes: Sequence[int], *, transform: _Fourier) -> tuple:
    return _primitive.bind(jnp.moveaxis(args[0], axes[0], 0), transform=transform), 0


def _transposed(cotangent: Array, _: object, *, transform: _Fourier) -> list[Array]:
    other = dataclasses.replace(transform, is_transposed=not transform.is_transposed)
    return [_primitive.bind(cotangent, transform=other)]


_primitive = Primitive("real_fourier")
_primitive.def_impl(_in_pieces)
_primitive.def_abstract_eval(_result)
batching.primitive_batchers[_primitive] = _batched
ad.deflinear2(_primitive, _transposed)
mlir.register_lowering(_primitive, mlir.lower_fun(_whole, multiple_results=False))
mlir.register_lowering(_primitive, mlir.lower_fun(_in_pieces, multiple_results=False), "cpu")

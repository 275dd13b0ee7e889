"""Bringing a user's arrays to a device, and the answer back to where they came from."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gpufc.backend import Array, Backend, choose_device, device_of, get_backend, off_device
from gpufc.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_host(x: ArrayLike | Array) -> np.ndarray:
    """Return x as a NumPy array, wherever it is."""
    return np.asarray(off_device(x))


def takes_cupy(
    *data: str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Let any argument of a function be in CuPy. All but those named in `data` go to the host."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)

        @wraps(function)
        def called(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            given = signature.bind(*args, **kwargs)
            for name in given.arguments.keys() - data:
                given.arguments[name] = off_device(given.arguments[name])
            return function(*given.args, **given.kwargs)

        return called

    return decorate


@dataclass(frozen=True)
class DevicePlacement:
    """The backend that computes, and the device that holds the user's arrays."""

    backend: Backend
    home: str

    @classmethod
    def of(cls, x: ArrayLike | Array, device: str | None) -> "DevicePlacement":
        """Compute on the device that was asked for, or else on the one that holds x."""
        home = device_of(x)
        return cls(get_backend(choose_device(device)[0] if device else home).shared(1), home)

    def series(self, x: Array, name: str = "x", min_frames: int = 1) -> Array:
        """Return frames x series on the device, as float32 or float64."""
        if device_of(x) != "cuda" or self.backend.name != "cuda":
            if isinstance(x, np.ma.MaskedArray):
                x = np.ma.filled(x.astype(np.float64), np.nan)
            x = on_host(x)
        if x.ndim != 2 or x.dtype.kind not in "fiub" or len(x) < min_frames:
            raise InputError(
                f"{name} must be real numbers, as frames x series with at least {min_frames} "
                f"frame(s); it is {x.dtype} of shape {x.shape}. One series is {name}[:, None]."
            )
        dtype = np.float32 if np.can_cast(x.dtype, np.float32) else np.float64
        return self.backend.upload(x.astype(dtype, copy=False))

    def answer(self, x: Array) -> Array:
        """Return a result on the device that the user's arrays came from."""
        if self.home == self.backend.name:
            return x
        return get_backend(self.home).upload(self.backend.download(x))


def checked_tr(tr: float | None) -> float | None:
    """Return a user's TR as a float, and refuse one that is not a positive number."""
    if tr is None:
        return None
    if isinstance(tr, bool | str) or np.ndim(tr) != 0 or not 0 < tr < np.inf:
        raise InputError(f"tr must be a positive number of seconds, not {tr!r}.")
    return float(tr)

"""Bringing a user's arrays to a device, and the answer back to where they came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufc.backend import Array, Backend, choose_device, device_of, get_backend
from gpufc.errors import InputError


def on_host(x: Any) -> np.ndarray:
    return get_backend("cuda").download(x) if device_of(x) == "cuda" else np.asarray(x)


@dataclass(frozen=True)
class DevicePlacement:
    """The backend that computes, and the device that holds the user's arrays."""

    backend: Backend
    home: str

    @classmethod
    def of(cls, x: Any, device: str | None) -> "DevicePlacement":
        home = device_of(x)
        return cls(get_backend(choose_device(device)[0] if device else home), home)

    def series(self, x: Any, name: str = "x", min_frames: int = 1) -> Array:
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
        exact = np.float32 if np.can_cast(x.dtype, np.float32) else np.float64
        return self.backend.upload(x.astype(exact, copy=False))

    def answer(self, x: Array) -> Any:
        if self.home == self.backend.name:
            return x
        return get_backend(self.home).upload(self.backend.download(x))


def checked_tr(tr: Any) -> float | None:
    if tr is None:
        return None
    if isinstance(tr, bool | str) or not np.ndim(tr) == 0 or not 0 < tr < np.inf:
        raise InputError(f"tr must be a positive number of seconds, not {tr!r}.")
    return float(tr)

"""Second-order sections on the host, for the few series that design a denoiser."""

import numpy as np

from gpufc.backend.cpu.jit import kernel


def run_sections(
    sections: np.ndarray, x: np.ndarray, state: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what SciPy's ``sosfilt`` does along the frames, with states as 2S x series."""
    y, state = np.array(x, np.float64, order="C"), np.array(state, np.float64, order="C")
    _run(sections, y, state)
    return y, state


@kernel
def _run(sections: np.ndarray, y: np.ndarray, z: np.ndarray) -> None:
    for s in range(len(sections)):
        b0, b1, b2, _, a1, a2 = sections[s]
        for t in range(len(y)):
            for j in range(y.shape[1]):
                x = y[t, j]
                y[t, j] = b0 * x + z[2 * s, j]
                z[2 * s, j] = b1 * x - a1 * y[t, j] + z[2 * s + 1, j]
                z[2 * s + 1, j] = b2 * x - a2 * y[t, j]

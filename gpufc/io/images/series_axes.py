"""Signs that a table of regional series has its regions in rows."""

import numpy as np

_FEWEST_ROWS, _FEWEST_COLUMNS = 3, 10  # a narrower table would be too short a scan


def sign_of_transposition(values: np.ndarray) -> str | None:
    """Return what suggests that time runs along the rows, if anything does."""
    finite = np.isfinite(values)
    values = values[finite.any(axis=1)][:, finite.any(axis=0)]
    values = values[np.isfinite(values).all(axis=1)]
    if values.size:  # censored frames and empty regions may be filled with zeros
        values = values[np.ptp(values, axis=1) > 0][:, np.ptp(values, axis=0) > 0]
    if len(values) < _FEWEST_ROWS or values.shape[1] < _FEWEST_COLUMNS:
        return None
    values = values / np.abs(values).max()
    of_rows, of_columns = values.mean(axis=1), values.mean(axis=0)
    rest = values - of_rows[:, None] - of_columns + values.mean()
    if (spread := rest.std()) < 1e-12:
        return None
    # The median step, since drifts and spikes also move all regions of a frame at once.
    if np.median(np.abs(np.diff(of_rows))) > 4 * max(spread, of_columns.std()):
        return "each row has a level of its own, as regions do"
    if 100 * of_rows.std() < of_columns.std() and 0.01 < of_columns.std() / spread < 2:
        return "each row is centred, and the columns are not"
    along_rows = np.mean(rest[:, 1:] * rest[:, :-1]) / spread**2
    along_columns = np.mean(rest[1:] * rest[:-1]) / spread**2
    if along_rows > max(0.5, along_columns + 0.25):
        return "its values change smoothly along the rows, as in time"
    return None

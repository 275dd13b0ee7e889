"""The sentence with which a group mean opens."""

import numpy as np

from gpufc.store.results.sets import ResultSet


def extremes(result_set: ResultSet, what: str, values: np.ndarray, unit: str = "") -> str:
    """Name the parcels with the highest and the lowest mean; or, for a map, give its range."""
    opening, unit = (
        f"In {result_set.label}, over {len(result_set.people):,} people,",
        f" {unit}".rstrip(),
    )
    if not np.isfinite(values).any():
        return f"{opening} {what} has no value."
    if result_set.first.geometry and (
        not result_set.first.parcels or len(values) != len(result_set.parcels.names)
    ):
        low, middle, high = np.nanpercentile(values, [5, 50, 95])
        return (
            f"{opening} {what} has a median of {middle:.3g}{unit}, and nine tenths of its map lie "
            f"from {low:.3g} to {high:.3g}."
        )
    high, low = (
        f"{result_set.parcels.names[k]} ({values[k]:.3g}{unit})"
        for k in (np.nanargmax(values), np.nanargmin(values))
    )
    return f"{opening} {what} is highest in parcel {high}, and lowest in {low}."

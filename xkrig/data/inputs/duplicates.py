"""Check and average samples that share a location, and group slices that share a pattern."""

import numpy as np

from xkrig.data.inputs.arrays import SampleArrays
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites


def _duplicate_groups(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Split `sites.duplicates` into groups at one location. Returns each group's start, and each entry's group."""
    starts = np.append(True, np.diff(sites.duplicate_labels[sites.duplicates]) != 0)
    return np.flatnonzero(starts), np.cumsum(starts) - 1


def check_duplicates(
    sites: Sites, arrays: SampleArrays | None, duplicates: str, all_noisy: bool, *, in_task: bool = False
) -> None:
    """Warn of noise-free samples that share a location, or refuse them if `duplicates` is "raise".

    Without `arrays`, every repeated location counts. `all_noisy` says that every sample has noise, so none does.
    """
    if not sites.duplicates.size or all_noisy:
        return
    exact = np.ones(sites.duplicates.size, bool)
    if arrays is not None:
        exact = (arrays.noise[..., sites.duplicates] == 0) & ~np.isnan(arrays.values[..., sites.duplicates])
    starts = _duplicate_groups(sites)[0]
    extra = (np.add.reduceat(exact, starts, axis=-1, dtype=int) - 1).reshape(-1, starts.size).max(axis=0).clip(0)
    if extra.any():
        what = "a location and a time" if sites.space.has_time else "a location"
        message = (
            f"{extra.sum():,} sample(s) repeat {what}, first that of sample {sites.duplicates[starts[extra.argmax()]]}"
        )
        if duplicates == "raise":
            raise KrigError(f'{message}. Use duplicates="mean" to average them, or give an error_variance.')
        message = f"Some samples repeat {what}" if in_task else message
        warn(f"{message}. The duplicates are averaged; give an error_variance to keep them as separate observations.")


def average_duplicates(sites: Sites, arrays: SampleArrays, all_noisy: bool) -> tuple[SampleArrays, np.ndarray]:
    """Average the noise-free samples that share a location: the first gets their mean, and the rest become NaN.

    Returns the new arrays and, for each site in `sites.duplicates`, the index of the site that now holds its value.
    """
    duplicated = sites.duplicates
    if not duplicated.size or all_noisy:
        return arrays, duplicated
    starts, groups = _duplicate_groups(sites)
    noise_free = arrays.noise[..., duplicated] == 0
    exact = noise_free & arrays.usable(sites)[..., duplicated]
    first = np.minimum.reduceat(np.where(noise_free, duplicated, sites.duplicate_labels.size), starts, axis=-1)[
        ..., groups
    ]
    is_first = noise_free & (first == duplicated)

    def group_mean(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        total = np.add.reduceat(np.where(counted, values[..., duplicated], 0), starts, axis=-1)
        with np.errstate(invalid="ignore"):
            return (total / np.add.reduceat(counted, starts, axis=-1, dtype=int))[..., groups]

    values, covariates = arrays.values.copy(), arrays.covariates
    values[..., duplicated] = np.where(
        is_first, group_mean(values, exact), np.where(noise_free, np.nan, values[..., duplicated])
    )
    if (covariates[..., duplicated] != covariates[..., sites.duplicate_labels[duplicated]]).any():
        covariates = np.broadcast_to(covariates, (len(covariates), *values.shape[1:])).copy()
        covariates[..., duplicated] = np.where(
            is_first[0], group_mean(covariates, exact[0]), covariates[..., duplicated]
        )
    return SampleArrays(values, arrays.noise, covariates), np.where(noise_free, first, duplicated)


def group_equal_rows(row_count: int, tables: list[np.ndarray]) -> list[np.ndarray]:
    """Group the row indices 0 to `row_count` - 1, so that the rows of a group are identical in every table."""
    if row_count == 1 or not tables:
        return [np.arange(row_count)]
    groups: dict[bytes, list[int]] = {}
    tables = [np.packbits(table, axis=1) if table.dtype == bool else table for table in tables]
    for row in range(row_count):
        groups.setdefault(b"".join(table[row].tobytes() for table in tables), []).append(row)
    return [np.array(members) for members in groups.values()]

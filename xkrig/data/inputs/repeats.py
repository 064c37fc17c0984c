"""Samples that repeat a place, and slices that repeat a pattern."""

import numpy as np

from xkrig.data.inputs.arrays import Arrays
from xkrig.errors import KrigError, warn
from xkrig.geometry.sites import Sites


def _runs(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Where each place starts in `sites.repeats`, and the place of each of them."""
    starts = np.append(True, np.diff(sites.labels[sites.repeats]) != 0)
    return np.flatnonzero(starts), np.cumsum(starts) - 1


def check_repeats(
    sites: Sites, arrays: Arrays | None, duplicates: str, all_noisy: bool, *, in_task: bool = False
) -> None:
    """Warn of, or refuse, noise-free samples at one place. Without the values, any repeated place counts."""
    if not sites.repeats.size or all_noisy:
        return
    exact = np.ones(sites.repeats.size, bool)
    if arrays is not None:
        exact = (arrays.noise[..., sites.repeats] == 0) & ~np.isnan(arrays.values[..., sites.repeats])
    starts = _runs(sites)[0]
    extra = (np.add.reduceat(exact, starts, axis=-1, dtype=int) - 1).reshape(-1, starts.size).max(axis=0).clip(0)
    if extra.any():
        what = "a location and a time" if sites.space.timed else "a location"
        found = f"{extra.sum():,} sample(s) repeat {what}, first that of sample {sites.repeats[starts[extra.argmax()]]}"
        if duplicates == "raise":
            raise KrigError(f'{found}. Use duplicates="mean" to average them, or give an error_variance.')
        found = f"Some samples repeat {what}" if in_task else found
        warn(f"{found}. The duplicates are averaged; give an error_variance to keep them as separate observations.")


def merged(sites: Sites, arrays: Arrays, all_noisy: bool) -> tuple[Arrays, np.ndarray]:
    """Move the mean of noise-free repeats to the first of them. Also returns where each of `sites.repeats` went."""
    repeats = sites.repeats
    if not repeats.size or all_noisy:
        return arrays, repeats
    (starts, places), free = _runs(sites), arrays.noise[..., repeats] == 0
    exact = free & arrays.usable(sites)[..., repeats]
    first = np.minimum.reduceat(np.where(free, repeats, sites.labels.size), starts, axis=-1)[..., places]
    leads = free & (first == repeats)

    def mean(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
        total = np.add.reduceat(np.where(counted, values[..., repeats], 0), starts, axis=-1)
        with np.errstate(invalid="ignore"):
            return (total / np.add.reduceat(counted, starts, axis=-1, dtype=int))[..., places]

    values, covariates = arrays.values.copy(), arrays.covariates
    values[..., repeats] = np.where(leads, mean(values, exact), np.where(free, np.nan, values[..., repeats]))
    if (covariates[..., repeats] != covariates[..., sites.labels[repeats]]).any():
        covariates = np.broadcast_to(covariates, (len(covariates), *values.shape[1:])).copy()
        covariates[..., repeats] = np.where(leads[0], mean(covariates, exact[0]), covariates[..., repeats])
    return Arrays(values, arrays.noise, covariates), np.where(free, first, repeats)


def group_equal_rows(rows: int, tables: list[np.ndarray]) -> list[np.ndarray]:
    """The numbers of the rows that agree in every table, in groups."""
    if rows == 1 or not tables:
        return [np.arange(rows)]
    groups: dict[bytes, list[int]] = {}
    tables = [np.packbits(table, axis=1) if table.dtype == bool else table for table in tables]
    for row in range(rows):
        groups.setdefault(b"".join(table[row].tobytes() for table in tables), []).append(row)
    return [np.array(same) for same in groups.values()]

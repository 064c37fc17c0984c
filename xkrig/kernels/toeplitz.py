"""Products with a stationary covariance matrix on an even grid, by FFT, and functions of that matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from xkrig.errors import KrigError

Function = Callable[[np.ndarray], np.ndarray]
_BAND_VALUES = 2**18  # Values in a band of rows or columns that is transformed at once.
_MAX_JOBS = 2  # The bands are shared among at most so many jobs.


def _run_in_turn(job: Callable[[Any], None], arguments: list[Any]) -> None:
    for argument in arguments:
        job(argument)


class Toeplitz:
    """The covariance matrix of a regular grid's cells. Calling it multiplies a field (ny, nx) by the matrix.

    Args:
        shifts: The covariance (2 ny - 1, 2 nx - 1) at every shift in cells, with shift 0 in the middle.
        run_jobs: Calls a function on each of several arguments, perhaps in parallel. By default it does so in turn.
    """

    def __init__(
        self, shifts: np.ndarray, run_jobs: Callable[[Callable[[Any], None], list[Any]], object] | None = None
    ) -> None:
        self.run_jobs = run_jobs or _run_in_turn
        self.covariance_by_shift = shifts
        self.shape = tuple((size + 1) // 2 for size in shifts.shape)  # The grid's shape.
        self.size = [fft.next_fast_len(size, real=True) for size in shifts.shape]  # The shape of the padded FFTs.
        self.spectrum = self._spectrum(shifts)

    def _spectrum(self, shifts: np.ndarray) -> np.ndarray:
        """Return the eigenvalues of the circulant matrix that embeds these covariances."""
        circulant = np.zeros(self.size)
        circulant[np.ix_(*(np.arange(1 - size, size) for size in self.shape))] = shifts
        return fft.rfft2(circulant).real

    def eigenvalues(self) -> np.ndarray:
        """Approximate the eigenvalues by the mean squares of the field's Fourier coefficients, which are at least 0."""
        tapers = (1 - np.abs(np.arange(1 - size, size)) / size for size in self.shape)
        return self._spectrum(self.covariance_by_shift * np.outer(*tapers)).clip(0)

    def window(self, shape: tuple[int, ...]) -> "Toeplitz":
        """Return the covariance matrix of a smaller grid with the same spacing."""
        return Toeplitz(
            self.covariance_by_shift[
                tuple(slice(whole - part, whole + part - 1) for whole, part in zip(self.shape, shape, strict=True))
            ]
        )

    def filter(self, field: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Multiply a field's Fourier transform by `spectrum`, and transform back, in the field's precision.

        The work is done band by band, and the rows of padding skip their transforms along x.
        """
        (rows, columns), (height, width) = self.shape, self.size
        row_spectra = np.empty((rows, width // 2 + 1), np.result_type(field, 1j))
        out = np.empty_like(field)

        def transform_rows(band: slice) -> None:
            row_spectra[band] = fft.rfft(field[band], width)

        def filter_columns(band: slice) -> None:
            transformed = fft.fft(row_spectra[:, band], height, axis=0)
            transformed *= spectrum[:, band]
            row_spectra[:, band] = fft.ifft(transformed, axis=0, overwrite_x=True)[:rows]

        def invert_rows(band: slice) -> None:
            out[band] = fft.irfft(row_spectra[band], width)[:, :columns]

        for job, size, length in (
            (transform_rows, rows, width),
            (filter_columns, row_spectra.shape[1], height),
            (invert_rows, rows, width),
        ):
            step = max(_BAND_VALUES // length, 16)
            bands = [slice(start, start + step) for start in range(0, size, step)]
            job_count = min(_MAX_JOBS, -(-len(bands) // 4))
            self.run_jobs(functools.partial(_run_in_turn, job), [bands[start::job_count] for start in range(job_count)])
        return out

    def __call__(self, field: np.ndarray) -> np.ndarray:
        return self.filter(field, self.spectrum)

    def solve(self, field: np.ndarray, noise: float, max_iterations: int) -> np.ndarray:
        """Return `(C + noise I)^-1 field` by conjugate gradients, with the eigenvalues as the preconditioner."""
        inverse = 1 / (self.eigenvalues() + noise)

        def operator(function: Function) -> LinearOperator:
            return LinearOperator(
                (field.size,) * 2, lambda vector: function(vector.reshape(self.shape)).ravel(), dtype=float
            )

        solution, unfinished = cg(
            operator(lambda v: self(v) + noise * v),
            field.ravel(),
            rtol=1e-9,
            maxiter=max_iterations,
            M=operator(lambda v: self.filter(v, inverse)),
        )
        if unfinished:
            raise KrigError(
                "The noise is too small beside the signal for a grid this large, and matching would change little. "
                "Use .krig.predict(), or a smaller grid."
            )
        return solution.reshape(self.shape)

    def apply_chebyshev(self, coefficients: np.ndarray, max_eigenvalue: float, field: np.ndarray) -> np.ndarray:
        """Return a Chebyshev series of the matrix, on [0, max_eigenvalue], times a field.

        It works in single precision, whose round-off is far below the error of the series.
        """
        scale = float(np.abs(field).max()) or 1.0
        scaled = (4 * self.spectrum / max_eigenvalue).astype(np.float32)
        current = (field / scale).astype(np.float32)
        # Reinsch's form of the recurrence, which keeps its digits at the small eigenvalues.
        total, step = float(coefficients[0]) * current, None
        for coefficient in coefficients[1:].tolist():
            step = self.filter(current, scaled) / 2 if step is None else self.filter(current, scaled) - step
            current = step - current
            total += coefficient * current
        return total.astype(float) * scale

    def diagonal_entry(self, cell: tuple[int, int], functions: list[Function], steps: int) -> list[float]:
        """Return one cell's diagonal entry of each function of the matrix, by Lanczos quadrature in so many `steps`."""
        previous, current = np.zeros((2, *self.shape))
        current[cell] = 1.0
        diagonal, off_diagonal = [], [0.0]
        for _ in range(steps):
            following = self(current) - off_diagonal[-1] * previous
            diagonal.append(float((following * current).sum()))
            following -= diagonal[-1] * current
            off_diagonal.append(float(np.sqrt((following**2).sum())))
            if off_diagonal[-1] <= 1e-13 * diagonal[0]:
                break
            previous, current = current, following / off_diagonal[-1]
        # Lanczos repeats eigenvalues, on which older scipy's tridiagonal solver fails.
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
        return [float((function(nodes.clip(0)) * vectors[0] ** 2).sum()) for function in functions]


def chebyshev_coefficients(function: Function, upper: float, degree: int) -> np.ndarray:
    """Return the Chebyshev coefficients on [0, upper] that interpolate a function at the last term's extrema.

    Those include 0, so the series is exact there.
    """
    coefficients = fft.dct(function(upper * (1 + np.cos(np.pi * np.arange(degree + 1) / degree)) / 2), 1) / degree
    coefficients[[0, -1]] /= 2
    return coefficients

"""Products with a stationary covariance matrix on an even grid, by FFT, and functions of that matrix."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from xkrig.errors import KrigError

Function = Callable[[np.ndarray], np.ndarray]
_IN_A_BAND, _SHARES = 2**18, 2


def _each(job: Callable[[Any], None], items: list[Any]) -> None:
    for item in items:
        job(item)


class Toeplitz:
    """A covariance matrix, from its values (2 ny - 1, 2 nx - 1) at every shift, with shift 0 in the middle.

    `share_out` runs a function on each of several items, perhaps side by side.
    """

    def __init__(
        self, shifts: np.ndarray, share_out: Callable[[Callable[[Any], None], list[Any]], object] | None = None
    ) -> None:
        self.share_out = share_out or _each
        self.shifts, self.shape = shifts, tuple((size + 1) // 2 for size in shifts.shape)
        self.size = [fft.next_fast_len(size, real=True) for size in shifts.shape]
        self.spectrum = self._spectrum(shifts)

    def _spectrum(self, shifts: np.ndarray) -> np.ndarray:
        ring = np.zeros(self.size)
        ring[np.ix_(*(np.arange(1 - size, size) for size in self.shape))] = shifts
        return fft.rfft2(ring).real

    def eigenvalues(self) -> np.ndarray:
        """About the matrix's own: the mean square of the field's Fourier coefficients, which is never negative."""
        tapers = (1 - np.abs(np.arange(1 - size, size)) / size for size in self.shape)
        return self._spectrum(self.shifts * np.outer(*tapers)).clip(0)

    def window(self, shape: tuple[int, ...]) -> "Toeplitz":
        """The matrix of a smaller grid."""
        return Toeplitz(
            self.shifts[
                tuple(slice(whole - part, whole + part - 1) for whole, part in zip(self.shape, shape, strict=True))
            ]
        )

    def filter(self, field: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
        """Convolve a field in its own precision, band by band. The rows of padding skip their transforms along x."""
        (rows, columns), (height, width) = self.shape, self.size
        waves, out = np.empty((rows, width // 2 + 1), np.result_type(field, 1j)), np.empty_like(field)

        def forward(band: slice) -> None:
            waves[band] = fft.rfft(field[band], width)

        def down_and_up(band: slice) -> None:
            own = fft.fft(waves[:, band], height, axis=0)
            own *= spectrum[:, band]
            waves[:, band] = fft.ifft(own, axis=0, overwrite_x=True)[:rows]

        def back(band: slice) -> None:
            out[band] = fft.irfft(waves[band], width)[:, :columns]

        for job, size, length in ((forward, rows, width), (down_and_up, waves.shape[1], height), (back, rows, width)):
            step = max(_IN_A_BAND // length, 16)
            bands = [slice(start, start + step) for start in range(0, size, step)]
            shares = min(_SHARES, -(-len(bands) // 4))
            self.share_out(functools.partial(_each, job), [bands[start::shares] for start in range(shares)])
        return out

    def __call__(self, field: np.ndarray) -> np.ndarray:
        return self.filter(field, self.spectrum)

    def solve(self, field: np.ndarray, noise: float, most: int) -> np.ndarray:
        """`(C + noise I)^-1 field` by conjugate gradients, with the eigenvalues as the preconditioner."""
        inverse = 1 / (self.eigenvalues() + noise)

        def operator(function: Function) -> LinearOperator:
            return LinearOperator(
                (field.size,) * 2, lambda vector: function(vector.reshape(self.shape)).ravel(), dtype=float
            )

        solution, unfinished = cg(
            operator(lambda v: self(v) + noise * v),
            field.ravel(),
            rtol=1e-9,
            maxiter=most,
            M=operator(lambda v: self.filter(v, inverse)),
        )
        if unfinished:
            raise KrigError(
                "The noise is too small beside the signal for a grid this large, and matching would change little. "
                "Use .krig.predict(), or a smaller grid."
            )
        return solution.reshape(self.shape)

    def polynomial(self, coefficients: np.ndarray, top: float, field: np.ndarray) -> np.ndarray:
        """A Chebyshev series on [0, top] of the matrix, times a field, in single precision, which errs far less."""
        scale = float(np.abs(field).max()) or 1.0
        scaled, now = (4 * self.spectrum / top).astype(np.float32), (field / scale).astype(np.float32)
        # Reinsch's form of the recurrence, which keeps its digits at the small eigenvalues.
        total, step = float(coefficients[0]) * now, None
        for coefficient in coefficients[1:].tolist():
            step = self.filter(now, scaled) / 2 if step is None else self.filter(now, scaled) - step
            now = step - now
            total += coefficient * now
        return total.astype(float) * scale

    def diagonal_entry(self, cell: tuple[int, int], functions: list[Function], steps: int) -> list[float]:
        """One diagonal entry of each function of the matrix, by Lanczos's quadrature."""
        before, now = np.zeros((2, *self.shape))
        now[cell], diagonal, beside = 1.0, [], [0.0]
        for _ in range(steps):
            ahead = self(now) - beside[-1] * before
            diagonal.append(float((ahead * now).sum()))
            ahead -= diagonal[-1] * now
            beside.append(float(np.sqrt((ahead**2).sum())))
            if beside[-1] <= 1e-13 * diagonal[0]:
                break
            before, now = now, ahead / beside[-1]
        # Lanczos repeats eigenvalues, on which older scipy's tridiagonal solver fails.
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
        return [float((function(nodes.clip(0)) * vectors[0] ** 2).sum()) for function in functions]


def chebyshev(function: Function, top: float, degree: int) -> np.ndarray:
    """The series on [0, top] that meets a function at the extremes of the last term, and so at 0."""
    coefficients = fft.dct(function(top * (1 + np.cos(np.pi * np.arange(degree + 1) / degree)) / 2), 1) / degree
    coefficients[[0, -1]] /= 2
    return coefficients

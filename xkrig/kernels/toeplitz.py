"""Products with a stationary covariance matrix on an even grid, by FFT, and functions of that matrix."""

from collections.abc import Callable

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from xkrig.errors import KrigError

Function = Callable[[np.ndarray], np.ndarray]


class Toeplitz:
    """A covariance matrix, from its values (2 ny - 1, 2 nx - 1) at every shift, with shift 0 in the middle."""

    def __init__(self, shifts: np.ndarray) -> None:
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
        """Convolve a field. The rows of padding skip their transforms along x."""
        waves = fft.fft(fft.rfft(field, self.size[1]), self.size[0], axis=0, overwrite_x=True)
        waves *= spectrum
        return fft.irfft(fft.ifft(waves, axis=0, overwrite_x=True)[: self.shape[0]], self.size[1])[:, : self.shape[1]]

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
        """A Chebyshev series on [0, top] of the matrix, times a field."""
        doubled = 4 * self.spectrum / top - 2
        before, now = field, self.filter(field, doubled) / 2
        total = coefficients[0] * before + coefficients[1] * now
        for coefficient in coefficients[2:]:
            before, now = now, self.filter(now, doubled) - before
            total += coefficient * now
        return total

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

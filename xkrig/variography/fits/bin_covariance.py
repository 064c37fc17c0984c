"""The covariance between the bins of an empirical variogram, for a Gaussian field.

Bins share sites and lie in one field, so they scatter together, and far more than 2 gamma^2 / N says.
A bin is a quadratic form z' A z, and two such have the covariance 2 tr(A G B G), with G the variogram
matrix. That is worked out on the recorded subsample of the sites. It has three parts, which are scaled
to all sites: pairs with themselves fall as 1 / N, pairs that share one site as 1 / n, and the rest stay.
"""

import numpy as np
from scipy import sparse

from xkrig.kernels.grid_pairs import in_cones
from xkrig.models.base import Model
from xkrig.variography.stored import VariogramBins

_MOST_BINS = 400  # Past this the matrices would be large, and neighbouring bins share one.


class BinCovariance:
    """The pairs of the recorded sites in each bin of a table."""

    def __init__(self, table: VariogramBins) -> None:
        self.table = table
        self.points = np.asarray(table.attributes["site_points"], float).reshape(-1, 3)
        size = len(self.points)
        tails, heads = np.triu_indices(size, 1)
        self.lags = self.points[:, None] - self.points
        lags = self.lags[tails, heads].T
        distances = np.linalg.norm(lags, axis=0)
        bins = table.binning.for_kernels(None, 1e-12 * distances.max(initial=0))
        cones = in_cones(lags * [[1], [1], [table.attributes["axes"] == 3]], bins)
        self.groups = np.arange(table.cells.shape[1]) * min(_MOST_BINS / table.cells.shape[1], 1) // 1
        self.groups = self.groups.astype(int)
        self.links = []
        for group in range(self.groups[-1] + 1):
            inside = np.zeros(distances.size, bool)
            for direction, lag in table.cells.T[self.groups == group]:
                inside |= cones[direction] & (distances > bins.lower[lag]) & (distances <= bins.upper[lag])
            half = sparse.csr_array((np.ones(inside.sum()), (tails[inside], heads[inside])), shape=(size, size))
            self.links.append(half + half.T)
        self.counts = np.array([links.nnz / 2 for links in self.links])

    def covariance(self, model: Model) -> np.ndarray:
        """The covariance matrix of the bins under a model, whose nugget includes any measurement error."""
        table, size = self.table, len(self.points)
        gamma = model.nugget * (1 - np.eye(size))
        for part in model.structures:
            gamma += part.psill * part.unit_variogram(np.linalg.norm(self.lags @ part.scaling().T, axis=-1))
        degrees = np.array([links.sum(axis=1) for links in self.links])
        products = np.array(
            [degree[:, None] * gamma - links @ gamma for degree, links in zip(degrees, self.links, strict=True)]
        )
        whole = products.reshape(len(products), -1) @ products.transpose(0, 2, 1).reshape(len(products), -1).T / 2

        sharing, by_site = np.zeros_like(whole), sparse.vstack(self.links).tocsc()
        for site in range(size):
            bins, others = np.divmod(by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]], size)
            if bins.size:
                starts = np.flatnonzero(np.diff(bins, prepend=-1))
                near = gamma[site, others]
                squares = (near[:, None] + near - gamma[np.ix_(others, others)]) ** 2 / 2
                sharing[np.ix_(bins[starts], bins[starts])] += np.add.reduceat(
                    np.add.reduceat(squares, starts, 0), starts, 1
                )
        own = np.diag([(links * gamma**2).sum() for links in self.links])
        sharing -= 2 * own  # Each pair met itself at both its ends.

        pool, sites = table.attributes["site_pool"], table.attributes["site_count"]
        apart = (whole - sharing - own) * (1 - 4 / max(pool, 5)) / (1 - 4 / max(size, 5))
        common = (apart + sharing * size / pool) / np.maximum(np.outer(self.counts, self.counts), 1)
        # Slices, and patches like the recorded one, count as independent replicates.
        common = common[np.ix_(self.groups, self.groups)] * pool / sites / table.attributes["slices"]
        values = table.modelled(model)
        diagonal = 2 * values**2 / table.pairs
        scale = np.sqrt(np.maximum(np.diag(common), 0) + diagonal) + 1e-300
        strengths, axes = np.linalg.eigh((common + np.diag(diagonal)) / np.outer(scale, scale))
        # A subsample's noise can leave eigenvalues near or below 0; their size shows how large that noise is.
        strengths = np.maximum(strengths, max(-strengths[0], 1e-9))
        return (axes * strengths) @ axes.T * np.outer(scale, scale)

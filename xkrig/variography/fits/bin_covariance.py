"""The covariance between the bins of an empirical variogram, for a Gaussian field.

Bins share sites and lie in one field, so they scatter together, and far more than 2 gamma^2 / N says.
A bin is a quadratic form z' A z, and two such have the covariance 2 tr(A G B G), with G the variogram
matrix. That is worked out on the recorded subsample of the sites. It has three parts, which are scaled
to all n sites and N pairs: that of each pair with itself falls as 1 / N, that of pairs which share one
site as 1 / n, and that of disjoint pairs stays.
"""

import numpy as np
from scipy import sparse

from xkrig.kernels.grid_pairs import in_cones
from xkrig.models.base import Model
from xkrig.variography.stored_variograms import VariogramBins

_MAX_GROUPS = 400  # With more bins the matrices would be large, so neighbouring bins are taken as one group.


class BinCovariance:
    """Computes the covariance between a variogram's bins, from the pairs that its recorded sites have in each."""

    def __init__(self, bins: VariogramBins) -> None:
        self.bins = bins
        points = np.asarray(bins.attributes["site_points"], float).reshape(-1, 3)
        size = len(points)
        self.lags = points[:, None] - points  # (site, site, 3)
        tails, heads = np.triu_indices(size, 1)
        lags = self.lags[tails, heads].T
        distances = np.linalg.norm(lags, axis=0)
        edges = bins.binning.for_kernels(None, 1e-12 * distances.max(initial=0))
        in_cone = in_cones(lags * [[1], [1], [bins.attributes["axes"] == 3]], edges)
        bin_count = bins.cells.shape[1]
        self.groups = (np.arange(bin_count) * min(_MAX_GROUPS / bin_count, 1)).astype(int)  # the group of each bin
        self.adjacencies = []  # for each group, a symmetric matrix (site, site) with a 1 for each of its pairs
        for group in range(self.groups[-1] + 1):
            inside = np.zeros(distances.size, bool)
            for direction, lag in bins.cells.T[self.groups == group]:
                inside |= in_cone[direction] & (distances > edges.lower[lag]) & (distances <= edges.upper[lag])
            upper = sparse.csr_array((np.ones(inside.sum()), (tails[inside], heads[inside])), shape=(size, size))
            self.adjacencies.append(upper + upper.T)
        self.pair_counts = np.array([adjacency.nnz / 2 for adjacency in self.adjacencies])

    def covariance(self, model: Model) -> np.ndarray:
        """The covariance matrix of the bins under a model, whose nugget includes any measurement error."""
        attributes = self.bins.attributes
        size = len(self.lags)
        gamma = model.nugget * (1 - np.eye(size))
        for structure in model.structures:
            scaled_distances = np.linalg.norm(self.lags @ structure.scaling().T, axis=-1)
            gamma += structure.psill * structure.unit_variogram(scaled_distances)
        # A group's matrix A is the Laplacian of its graph of pairs. These are the products A G.
        products = np.array(
            [adjacency.sum(axis=1)[:, None] * gamma - adjacency @ gamma for adjacency in self.adjacencies]
        )
        total = products.reshape(len(products), -1) @ products.transpose(0, 2, 1).reshape(len(products), -1).T / 2
        same_pair = np.diag([(adjacency * gamma**2).sum() for adjacency in self.adjacencies])
        shared_site = self._sum_at_shared_sites(gamma) - 2 * same_pair  # Each pair met itself at both its ends.

        patch_size = attributes["site_pool"]
        disjoint = (total - shared_site - same_pair) * (1 - 4 / max(patch_size, 5)) / (1 - 4 / max(size, 5))
        pair_products = np.maximum(np.outer(self.pair_counts, self.pair_counts), 1)
        between_pairs = ((disjoint + shared_site * size / patch_size) / pair_products)[np.ix_(self.groups, self.groups)]
        # Slices, and patches like the recorded one, count as independent replicates.
        between_pairs = between_pairs * patch_size / attributes["site_count"] / attributes["slices"]
        within_pairs = 2 * self.bins.model_values(model) ** 2 / self.bins.pairs
        deviations = np.sqrt(np.maximum(np.diag(between_pairs), 0) + within_pairs) + 1e-300
        scales = np.outer(deviations, deviations)
        eigenvalues, eigenvectors = np.linalg.eigh((between_pairs + np.diag(within_pairs)) / scales)
        # A subsample's noise can leave eigenvalues near or below 0; their size shows how large that noise is.
        eigenvalues = np.maximum(eigenvalues, max(-eigenvalues[0], 1e-9))
        return (eigenvectors * eigenvalues) @ eigenvectors.T * scales

    def _sum_at_shared_sites(self, gamma: np.ndarray) -> np.ndarray:
        """The summed covariances (group, group) of every two pairs that meet at a site, under the matrix `gamma`."""
        size = len(gamma)
        sums = np.zeros((len(self.adjacencies), len(self.adjacencies)))
        by_site = sparse.vstack(self.adjacencies).tocsc()
        for site in range(size):
            groups, partners = np.divmod(by_site.indices[by_site.indptr[site] : by_site.indptr[site + 1]], size)
            if groups.size:
                starts = np.flatnonzero(np.diff(groups, prepend=-1))
                to_partners = gamma[site, partners]
                covariances = (to_partners[:, None] + to_partners - gamma[np.ix_(partners, partners)]) ** 2 / 2
                by_group = np.add.reduceat(np.add.reduceat(covariances, starts, 0), starts, 1)
                sums[np.ix_(groups[starts], groups[starts])] += by_group
        return sums

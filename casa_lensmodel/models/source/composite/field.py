"""The log-normal field that gives a source its detail.

The envelopes are multiplied by exp(g). The field g is a sum of quadratic B-splines on square
lattices, of which each level is twice as fine as the one before. The coefficients are independent
Gaussians with one rms for each level, so those few numbers are the field's power spectrum, and the
evidence chooses them. The construction is that of Nychka et al. (2015).

A coefficient that the data cannot measure stays at zero, and adds nothing to the evidence. So only
the nodes under bright or magnified light are kept, and the field is as fine as the data allow.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from casa_lensmodel.models.source.composite.settings import FIELD
from casa_lensmodel.numerics.compiling import compiled, inlined

_FARTHEST_NODE = 1000  # along either axis of a lattice; it bounds the size of the tables
_BORDER = 2  # of empty places around each table, so that a ray near its edge needs no care
_NODES_UNDER_A_RAY = 9  # on each level


@dataclass(frozen=True, eq=False)
class Lattices:
    """The nodes that a field keeps, with tables in which a ray can look them up."""

    nodes: np.ndarray  # [node, (level, i, j)]; a node lies at (i, j) times its level's spacing
    boxes: np.ndarray  # [level, (lowest i, lowest j, number of i, number of j, start in `table`)]
    table: np.ndarray  # the number of the node at each place in each box, or -1

    @classmethod
    def of(cls, nodes: np.ndarray) -> Lattices:
        """Return the lattices with those nodes, of which there is at least one."""
        boxes = np.zeros((nodes[:, 0].max() + 1, 5), np.int64)
        tables = []
        start = 0
        for level in np.unique(nodes[:, 0]):
            numbers = np.flatnonzero(nodes[:, 0] == level)
            lowest = nodes[numbers, 1:].min(axis=0) - _BORDER
            places = nodes[numbers, 1:] - lowest
            table = np.full(places.max(axis=0) + 1 + _BORDER, -1, np.int32)
            table[tuple(places.T)] = numbers
            boxes[level] = [*lowest, *table.shape, start]
            tables.append(table.ravel())
            start += table.size
        return cls(nodes, boxes, np.concatenate(tables))

    def numbers_of(self, nodes: np.ndarray) -> np.ndarray:
        """Return the number that each of those nodes has here, or -1 if it is not kept."""
        numbers = {tuple(node): number for number, node in enumerate(self.nodes.tolist())}
        return np.array([numbers.get(tuple(node), -1) for node in nodes.tolist()])

    @property
    def levels(self) -> np.ndarray:
        """The level of each node."""
        return self.nodes[:, 0]


@dataclass(frozen=True, eq=False)
class Field:
    """A field at one value of its coefficients."""

    lattices: Lattices
    sigmas: np.ndarray  # [level]: the rms of the coefficients under their prior
    entries: np.ndarray  # [node]: the coefficients

    def moved(self, entries: np.ndarray) -> Field:
        """Return the same field with other coefficients."""
        return replace(self, entries=entries)

    @property
    def node_sigmas(self) -> np.ndarray:
        """The width of each coefficient's prior."""
        return self.sigmas[self.lattices.levels]

    def at(self, rays: np.ndarray) -> np.ndarray:
        """Return g at the `rays` [ray, 2], which are in the source's frame."""
        return _values(rays / FIELD.coarsest_spacing, self.lattices.boxes, self._coefficients)

    def linearised(self, rays: np.ndarray) -> tuple[np.ndarray, sparse.csr_matrix]:
        """Return the derivatives of g at the `rays`: in their places [ray, 2], and [ray, node]."""
        lattices = self.lattices
        scaled = rays / FIELD.coarsest_spacing
        gradient, *basis = _derivatives(scaled, lattices.boxes, lattices.table, self.entries)
        shape = (len(rays), len(self.entries))
        return gradient / FIELD.coarsest_spacing, sparse.csr_matrix(tuple(basis), shape)

    @property
    def _coefficients(self) -> np.ndarray:
        """The coefficient at each place of the lattices' table, with 0 where there is no node."""
        return np.append(self.entries, 0.0)[self.lattices.table]

    def on(self, lattices: Lattices) -> Field:
        """Return the field on other lattices. A node keeps its coefficient, and a new one has 0."""
        entries = np.append(self.entries, 0.0)[self.lattices.numbers_of(lattices.nodes)]
        return Field(lattices, self.sigmas, entries)

    def measured_modes(self, variances: np.ndarray) -> np.ndarray:
        """Return how many coefficients the data measure on each level, from their `variances`."""
        shares = np.clip(1 - variances / self.node_sigmas**2, 0.0, 1.0)
        return np.bincount(self.lattices.levels, shares, FIELD.max_levels)

    def with_best_sigmas(self, variances: np.ndarray) -> Field:
        """Return the field after one update of its power spectrum towards the highest evidence.

        The update is MacKay's (1992). `variances` are those of the coefficients' posterior.
        """
        powers = np.bincount(self.lattices.levels, self.entries**2, FIELD.max_levels)
        modes = self.measured_modes(variances)
        sigmas = np.empty(FIELD.max_levels)
        guess = FIELD.usual_sigma
        weight = FIELD.usual_sigma_weight
        for level in range(FIELD.max_levels):
            sigmas[level] = math.sqrt((powers[level] + weight * guess**2) / (modes[level] + weight))
            guess = math.sqrt(guess * sigmas[level])
        return replace(self, sigmas=self.sigmas * (sigmas / self.sigmas) ** FIELD.over_relaxation)

    def log_occam_factor(self, variances: np.ndarray) -> float:
        """Return the log of the share of the power spectra that the data leave possible."""
        modes = self.measured_modes(variances)
        return -float(np.log1p(modes / FIELD.usual_sigma_weight).sum()) / 2


def measurable_lattices(
    rays: np.ndarray,
    signal: np.ndarray,
    rays_per_beam: np.ndarray,
    sigmas: np.ndarray,
    finest_spacing: float,
    max_nodes: int = FIELD.max_nodes,
) -> Lattices | None:
    """Return the nodes whose coefficients the data can measure best, or None if there is none.

    `signal` is the flux of each ray over the noise of the dirty image, and `rays_per_beam` is the
    beam's area over the ray's. The `rays` and `finest_spacing` are in the source's frame.
    """
    nlevels = math.floor(math.log2(FIELD.coarsest_spacing / finest_spacing)) + 1
    nodes = []
    sensitivities = []
    for level in range(min(max(nlevels, 1), FIELD.max_levels)):
        scaled = rays * 2**level / FIELD.coarsest_spacing
        near = (np.abs(scaled).max(axis=1) < _FARTHEST_NODE) & (signal > 0)
        if not near.any():
            continue
        lowest = np.rint(scaled[near].min(axis=0)) - 1
        shape = (np.rint(scaled[near].max(axis=0)) + 2 - lowest).astype(int)
        total, squares = _node_sums(
            scaled[near] - lowest, signal[near], rays_per_beam[near], *shape
        )
        # Light within a beam adds up coherently, and that of different beams in quadrature.
        sensitivity = sigmas[level] ** 2 * np.minimum(total**2, squares)
        kept = sensitivity > FIELD.least_sensitivity
        places = np.argwhere(kept) + lowest.astype(int)
        nodes.append(np.column_stack([np.full(len(places), level), places]))
        sensitivities.append(sensitivity[kept])
    if not sum(map(len, nodes)):
        return None
    best = np.argsort(-np.concatenate(sensitivities), kind="stable")[:max_nodes]
    return Lattices.of(np.concatenate(nodes)[np.sort(best)])


@inlined
def _weights(offset: float) -> tuple[float, float, float]:
    """Return the weights of three neighbouring nodes, at an offset from the middle one."""
    return (0.5 - offset) ** 2 / 2, 0.75 - offset * offset, (0.5 + offset) ** 2 / 2


@compiled
def _node_sums(
    rays: np.ndarray, signal: np.ndarray, rays_per_beam: np.ndarray, ni: int, nj: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return, on a whole lattice, each node's signal and the sum of its squares over the beams."""
    total = np.zeros((ni, nj))
    squares = np.zeros((ni, nj))
    for ray in range(len(rays)):
        i = min(max(math.floor(rays[ray, 0] + 0.5), 1), ni - 2)
        j = min(max(math.floor(rays[ray, 1] + 0.5), 1), nj - 2)
        along_i = _weights(rays[ray, 0] - i)
        along_j = _weights(rays[ray, 1] - j)
        for a in range(3):
            for b in range(3):
                share = signal[ray] * along_i[a] * along_j[b]
                total[i + a - 1, j + b - 1] += share
                squares[i + a - 1, j + b - 1] += share * share * rays_per_beam[ray]
    return total, squares


@inlined
def _place(rays: np.ndarray, ray: int, boxes: np.ndarray, level: int) -> tuple[int, float, float]:
    """Return where in the table a ray's nine nodes begin, and its offset from the middle one.

    The place is -1 if the ray is under no node of that level.
    """
    x = (1 << level) * rays[ray, 0] - boxes[level, 0]
    y = (1 << level) * rays[ray, 1] - boxes[level, 1]
    if not (0.5 < x < boxes[level, 2] - 1.5 and 0.5 < y < boxes[level, 3] - 1.5):
        return -1, 0.0, 0.0
    i = int(x + 0.5)
    j = int(y + 0.5)
    return boxes[level, 4] + (i - 1) * boxes[level, 3] + j - 1, x - i, y - j


@compiled
def _values(rays: np.ndarray, boxes: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the field at `rays`, which are in spacings of the coarsest level."""
    values = np.zeros(len(rays))
    for level in range(len(boxes)):
        for ray in range(len(rays)):
            place, x, y = _place(rays, ray, boxes, level)
            if place < 0:
                continue
            left, middle, right = _weights(y)
            for weight in _weights(x):
                row = left * coefficients[place] + middle * coefficients[place + 1]
                values[ray] += weight * (row + right * coefficients[place + 2])
                place += boxes[level, 3]
    return values


@compiled
def _derivatives(
    rays: np.ndarray, boxes: np.ndarray, table: np.ndarray, entries: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the field's gradient at `rays`, and the three arrays of the splines' CSR matrix."""
    gradient = np.zeros((len(rays), 2))
    weights = np.empty(len(rays) * len(boxes) * _NODES_UNDER_A_RAY)
    columns = np.empty(len(weights), np.int32)
    starts = np.zeros(len(rays) + 1, np.int32)
    count = 0
    for ray in range(len(rays)):
        for level in range(len(boxes)):
            place, x, y = _place(rays, ray, boxes, level)
            if place < 0:
                continue
            along_i = _weights(x)
            along_j = _weights(y)
            slopes_i = (x - 0.5, -2 * x, x + 0.5)
            slopes_j = (y - 0.5, -2 * y, y + 0.5)
            east = 0.0
            north = 0.0
            for a in range(3):
                for b in range(3):
                    node = table[place + a * boxes[level, 3] + b]
                    if node >= 0:
                        east += slopes_i[a] * along_j[b] * entries[node]
                        north += along_i[a] * slopes_j[b] * entries[node]
                        weights[count] = along_i[a] * along_j[b]
                        columns[count] = node
                        count += 1
            gradient[ray, 0] += (1 << level) * east
            gradient[ray, 1] += (1 << level) * north
        starts[ray + 1] = count
    return gradient, weights[:count], columns[:count], starts

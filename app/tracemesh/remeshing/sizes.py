"""The sizes that a new mesh is to have, as metrics at the vertices. Every call is collective."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from tracemesh.arrays import Indices, Mask, Reals
from tracemesh.geometry.boundary import surface
from tracemesh.geometry.boundary.constraints import Boundary
from tracemesh.geometry.boundary.features import unit
from tracemesh.geometry.frame import Frame
from tracemesh.geometry.resolution import symmetric_power
from tracemesh.metrics.model import ErrorModel
from tracemesh.parallel import global_sum
from tracemesh.remeshing.whole import edges_of

#: Cells up to this aspect ratio are taken to be isotropic.
ROUND = 2.5
#: An edge of a curved boundary may subtend this many radians. A circle then loses 0.5% of its area.
TURN = 0.17
#: MMG neither merges nor splits an edge whose length in the metric is between these.
SHORTEST, LONGEST = 0.6, 1.4
#: In 3D, MMG makes the metric isotropic at a vertex that must stay. If it asks there for cells that
#: are four times smaller than the edges that must stay, MMG does not finish.
FIXED_ASPECT = 2.0
#: By dimension, MMG's cells over the regular ones that would fill the same space.
SURPLUS = {2: 1.0, 3: 1.5}
#: The error on MMG's cells over that on those regular ones, in two and three dimensions.
IRREGULARITY = 1.2
#: The cells that an error target may ask for. Fewer would not show where the field has changed, and
#: no machine can store more.
CELLS = (50, 1e12)


@dataclass(frozen=True)
class Request:
    """The sizes that were requested from MMG.

    Its result has a small systematic bias. So each remesh starts from the last request: starting
    from the last result would compound that bias.

    Attributes:
        cells: The number of cells.
        lengths: At each vertex, a tensor of the edges' lengths. None if they are to be measured.
        unstretching: The map to the coordinates that MMG worked in.
        x: The vertices of the result.
        surplus: Their cells, over the number that :func:`cell_count` expected.
    """

    cells: int
    lengths: Reals | None
    unstretching: Reals
    x: Reals
    surplus: float = 1.0


def _of_eigenvalues(tensors: Reals, function: Callable[[Reals], Reals]) -> Reals:
    values, axes = np.linalg.eigh(tensors)
    return (axes * function(values)[:, None]) @ axes.transpose(0, 2, 1)


def _round_if_mild(logarithms: Reals) -> Reals:
    is_mild = np.ptp(logarithms, axis=1, keepdims=True) < math.log(ROUND)
    return np.where(is_mild, logarithms.mean(axis=1, keepdims=True), logarithms)


def input_lengths(frame: Frame, request: Request) -> Reals:
    """The input mesh's edge length tensors, each rotated as its cells have been."""
    grid, input_x, lengths = frame.grid, request.x, request.lengths
    ones = np.ones(len(grid.cells))
    if lengths is None:
        corners = input_x[grid.cells]
        arms = corners - corners.mean(axis=1, keepdims=True)
        squares = 2 * arms.transpose(0, 2, 1) @ arms  # of a regular cell, its edge's square times I
        logarithms = grid.patch_mean(_of_eigenvalues(squares, np.log), ones) / 2
        lengths = _of_eigenvalues(logarithms, lambda values: np.exp(_round_if_mild(values)))
    left, _, right = np.linalg.svd(grid.patch_mean(grid.cell_gradient(input_x, frame.x), ones))
    rotations = left @ right
    return rotations @ lengths @ rotations.transpose(0, 2, 1)


def cell_count(frame: Frame, metric: Reals) -> float:
    """About how many cells MMG makes for a metric."""
    grid, d = frame.grid, frame.grid.dim
    widths = grid.cell_mean(np.linalg.det(metric) ** (-0.5 / d))  # as MMG interpolates them
    regular = math.sqrt((d + 1) / 2**d) / math.factorial(d)
    return SURPLUS[d] * global_sum(grid.comm, np.sum(frame.volumes / widths**d)) / regular


def scale_for_error(frame: Frame, metric: Reals, model: ErrorModel, error: float) -> float:
    """The factor of the metric for which MMG's mesh has this modelled error."""
    grid, d = frame.grid, frame.grid.dim
    lengths = grid.cell_mean(symmetric_power(metric, -0.5))  # as MMG interpolates them
    edges = np.linalg.cholesky((np.eye(d) + 1) / 2)  # those of a regular simplex, from one corner
    shapes = np.vstack([np.zeros(d), edges]) @ lengths

    @functools.cache
    def miss(logarithm: float) -> float:
        predicted = model.predicted_error(frame, shapes * math.exp(-logarithm / 2))
        return math.log(max(IRREGULARITY * predicted, 1e-300)) - math.log(error)

    least, greatest = 2 / d * np.log(np.array(CELLS) / cell_count(frame, metric))
    if miss(least) <= 0:
        return math.exp(least)
    if miss(greatest) >= 0:
        return math.exp(greatest)
    # The error of one field is a power of the factor, so that one secant step finds it.
    return math.exp(brentq(miss, least, greatest, xtol=1e-2))


def of_curved_boundaries(frame: Frame, boundary: Boundary, cells: int) -> Reals:
    """The coarsest metric that resolves curved boundaries and ridges. It is 0 elsewhere.

    An edge may stay as long as it is. It may grow only while it subtends a small angle, and while
    it is as close to its curve as it would be in a uniform mesh of a ball with this many cells.
    """
    grid, d, x = frame.grid, frame.grid.dim, frame.x[: frame.grid.owned]
    tolerance = grid.volume(frame.x) ** (1 / d) / cells ** (2 / d)
    metric = np.zeros((grid.owned, d, d))
    for stratum in boundary.freedom.strata:
        ids, width = stratum.entities.ids, stratum.entities.width
        entities = replace(stratum.entities, corners=grid.read_owned(x, ids))
        at_end = grid.read_owned(stratum.at_end, ids)
        bulges = surface.fit(grid, entities, stratum.pieces.piece, at_end)
        edges = entities.corners[:, None] - entities.corners[:, :, None]
        lengths = np.linalg.norm(edges, axis=3) + np.eye(width)
        curvatures = 2 * np.linalg.norm(bulges, axis=3) / lengths**2
        wanted = np.maximum((curvatures / TURN) ** 2, curvatures / (8 * tolerance))  # as 1/length²
        weights, along, across = np.minimum(wanted, lengths**-2), unit(edges), unit(bulges)
        tensors = np.einsum("nij,nija,nijb->niab", weights, along, along)
        tensors += np.einsum("nij,nija,nijb->niab", weights, across, across) / (width - 1)
        exchange, nodes = grid.send_nodes(ids)
        fractions = 1 / np.bincount(nodes)[nodes, None, None]
        np.add.at(metric, nodes, fractions * exchange.send(tensors.reshape(-1, d, d)))
    return grid.fill_ghosts(metric)


def staying_vertices(frame: Frame, boundary: Boundary, metric: Reals) -> Mask:
    """A mask of the owned vertices of curved boundaries whose edges all suit the metric already.

    MMG would slide them along curves of its own fitting, which degrades the shape from one remesh
    to the next.
    """
    grid, x = frame.grid, frame.x[: frame.grid.owned]
    ends = edges_of(boundary.freedom.strata[0].entities.ids)
    edges = np.diff(grid.read_owned(x, ends), axis=1)[:, 0]
    at_ends = grid.read_owned(metric[: grid.owned], ends)
    lengths = np.sqrt(np.einsum("na,neab,nb->ne", edges, at_ends, edges)).mean(axis=1)
    is_unsuited = (lengths < SHORTEST) | (lengths > LONGEST)
    staying = boundary.curved & ~grid.mask_owned(ends[is_unsuited].ravel())
    if grid.dim == 3:
        staying[staying] = np.linalg.cond(metric[: grid.owned][staying]) <= FIXED_ASPECT**2
    return staying


def bounded_at_fixed_edges(frame: Frame, ends: Indices, metric: Reals) -> Reals:
    """The metric in 3D, asking for no cells that are much smaller than the fixed edges beside them.

    ``ends`` has the global numbers of those edges' vertices.
    """
    grid = frame.grid
    edges = np.diff(grid.read_owned(frame.x[: grid.owned], ends), axis=1)[:, 0]
    exchange, nodes = grid.send_nodes(ends.ravel())
    lengths = exchange.send(np.repeat(np.linalg.norm(edges, axis=1), 2))
    counts = np.maximum(np.bincount(nodes, minlength=grid.owned), 1)
    means = grid.fill_ghosts(np.bincount(nodes, lengths, grid.owned) / counts)
    finest, bounded = (FIXED_ASPECT / means[means > 0, None]) ** 2, metric.copy()
    bounded[means > 0] = _of_eigenvalues(metric[means > 0], lambda each: np.minimum(each, finest))
    return bounded

"""Order the nodes of a graph so that its matrix is block diagonal with a narrow band."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee


def block_order(links: np.ndarray) -> tuple[np.ndarray, int]:
    """Nodes arranged as (blocks, rows) with no link between blocks, and the half-bandwidth.

    Each connected part keeps its given order, unless reverse Cuthill–McKee finds a narrower one.
    """
    graph = csr_array(links)
    n_parts, part_of = connected_components(graph, directed=False)
    parts = []
    for part in range(n_parts):
        nodes = np.flatnonzero(part_of == part)
        if len(nodes) > 2:
            inside = links[np.ix_(nodes, nodes)]
            narrow = reverse_cuthill_mckee(csr_array(inside), symmetric_mode=True)
            if _bandwidth(inside[np.ix_(narrow, narrow)]) < _bandwidth(inside):
                nodes = nodes[narrow]
        parts.append(nodes)
    order = np.concatenate(parts)
    ends = set(np.cumsum([len(nodes) for nodes in parts]).tolist())
    size = len(order)
    rows = min(end for end in ends if size % end == 0 and ends >= set(range(end, size, end)))
    return order.reshape(-1, rows), _bandwidth(links[np.ix_(order, order)])


def _bandwidth(links: np.ndarray) -> int:
    rows, columns = np.nonzero(links)
    return int(np.abs(rows - columns).max(initial=0))


def diagonal_blocks(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The blocks of `matrix` under `order`, shaped (blocks, rows, rows)."""
    return matrix[order[:, :, None], order[:, None, :]]


def upper_band(blocks: np.ndarray, width: int) -> np.ndarray:
    """Entry [:, j, k] is `blocks[:, j, j + k]`, and 0 beyond the block."""
    rows = np.arange(blocks.shape[1])[:, None]
    padded = np.pad(blocks, ((0, 0), (0, 0), (0, width)))
    return padded[:, rows, rows + np.arange(width + 1)]

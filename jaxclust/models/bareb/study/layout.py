"""Arrange a study as the sampler's arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxclust.models.bareb.sampler.state import Data, Options, Parts, RobustData, Teeth
from jaxclust.models.bareb.study.mouth import Anatomy
from jaxclust.models.bareb.study.response import ResponseScale
from jaxclust.numerics.ordering import block_order, diagonal_blocks, upper_band
from jaxclust.priors.car import CAR


def lay_out(
    y: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    adjacency: np.ndarray | None,
    groups: np.ndarray,
    options: Options,
    scale: ResponseScale | None = None,
    anatomy: Anatomy | None = None,
) -> Data:
    """The data in block order, as NumPy arrays. `scale` and `anatomy` are the robust model's."""
    n_sites = y.shape[1]
    links = np.eye(n_sites, dtype=bool)
    if options.spatial:
        links |= np.asarray(adjacency, dtype=bool)
    if options.missingness:
        links |= groups[:, None] == groups
    order, width = block_order(links)
    width = max(width, 1)
    observed = ~np.isnan(y)
    car = None
    if options.spatial:
        car = CAR.from_blocks(diagonal_blocks(np.asarray(adjacency, float), order), width)
    arrays: tuple[Any, ...] = (
        np.where(observed, y, 0.0).T[order],
        observed.T[order].astype(float),
        x,
        z[order.ravel()],
        order.astype(np.int32),
        np.argsort(order.ravel()).astype(np.int32),
        car,
        _teeth(observed, groups, order, width) if options.missingness else None,
    )
    data = Data(*arrays)
    if options.robust is None:
        return data
    return _with_robust_parts(data, adjacency, options.robust, scale or ResponseScale(), anatomy)


def padded(data: Any, n_patients: int) -> Data:
    """`data` with masked patients appended. They repeat the last, so their latents stay finite."""
    extra = n_patients - len(data.x)

    def pad(values: Any, mode: Any = "edge") -> Any:
        if values is None:
            return None
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, extra)], mode)

    def pad_fields(part: Any, *names: str) -> Any:
        return part and part._replace(**{name: pad(getattr(part, name)) for name in names})

    return pad_fields(data, "y", "observed")._replace(
        x=pad(data.x.T).T,
        teeth=pad_fields(data.teeth, "missing"),
        robust=pad_fields(data.robust, "lower", "upper", "log_jacobian"),
        mask=pad(np.ones(len(data.x), bool) if data.mask is None else data.mask, "constant"),
    )


def loadings(n_sites: int, parts: Parts, anatomy: Anatomy | None) -> list[np.ndarray]:
    """The columns of F, in groups that share a variance."""
    groups = [np.ones((n_sites, 1))] if parts.patient_intercept else []
    return groups if anatomy is None else [*groups, anatomy.contrasts]


def link_graphs(adjacency: np.ndarray, anatomy: Anatomy) -> np.ndarray:
    """The adjacency matrix of each kind of link that occurs."""
    kinds = np.unique(anatomy.link_kinds[adjacency > 0])
    return adjacency * (anatomy.link_kinds == kinds[:, None, None]).astype(float)


def _with_robust_parts(
    data: Any,
    adjacency: np.ndarray | None,
    parts: Parts,
    scale: ResponseScale,
    anatomy: Anatomy | None,
) -> Data:
    y, order, seen = data.y, data.order, data.observed > 0
    found: dict[str, Any] = {"log_jacobian": np.sum(scale.log_jacobian(y), axis=(0, 1), where=seen)}
    if scale.rounded:
        found |= {"lower": scale.threshold(y - 1), "upper": scale.threshold(y)}
    if groups := loadings(order.size, parts, anatomy):
        sizes = [group.shape[1] for group in groups]
        found["effect_kinds"] = np.repeat(np.eye(len(groups)), sizes, axis=0)
        data = data._replace(loadings=np.hstack(groups)[order])
    if anatomy is not None:
        found["mid_sites"] = anatomy.mid_sites[order].astype(float)
        if data.car is not None and adjacency is not None:
            blocks = [diagonal_blocks(graph, order) for graph in link_graphs(adjacency, anatomy)]
            width = data.car.links.shape[-1] - 1
            found["links"] = np.stack([upper_band(graph, width) for graph in blocks])
            found["degrees"] = np.sum(blocks, axis=-1)
            found["degrees"][0] += adjacency.sum(axis=1)[order] == 0
    if parts.frailty:
        ones = np.ones((len(data.teeth.missing), 1))
        contrasts = ones[:, :0] if anatomy is None else anatomy.tooth_contrasts
        found["tooth_loadings"] = np.hstack([ones, contrasts])
    return data._replace(y=scale.forward(y), robust=RobustData(**found))


def missing_teeth(observed: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A mask of the teeth (columns) at which a patient (rows) has no measured site."""
    measured = np.zeros((groups.max() + 1, len(observed)), bool)
    np.logical_or.at(measured, groups, observed.T)
    return ~measured.T


def _teeth(observed: np.ndarray, groups: np.ndarray, order: np.ndarray, width: int) -> Teeth:
    of_site = groups[order]
    sizes = np.bincount(groups)
    filled = np.arange(sizes.max()) < sizes[:, None]
    members = np.zeros(filled.shape, np.int32)
    members[filled] = np.argsort(of_site.ravel(), kind="stable")
    share = 1 / sizes[of_site]
    gram = (of_site[:, :, None] == of_site[:, None, :]) * share[:, :, None] ** 2
    arrays: tuple[Any, ...] = (
        missing_teeth(observed, groups).T,
        of_site.astype(np.int32),
        share,
        members,
        filled / sizes[:, None],
        gram,
        upper_band(gram, width),
    )
    return Teeth(*arrays)

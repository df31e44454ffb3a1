"""Streams that are no independent detectors: copies, however filtered, and sums of others.

At each frequency such a stream is a linear function of the others, so the streams' coherence matrix
C_ij = S_ij / sqrt(S_ii S_jj) is singular. For two streams its least eigenvalue is 1 - |C_12|. A
real signal brings that down only to about noise / signal, and only while the signal lasts.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, product

import numpy as np

from gwpopcorn.core.errors import InputError
from gwpopcorn.core.schema import ComplexArray
from gwpopcorn.strain.stretches import NetworkStrain, Stretch

__all__ = ["check_independent", "check_not_identical", "dependent_streams", "not_independent"]

# A signal would have to be 200 times the noise in power, in most of the band and all of the time.
_SINGULAR = 0.005
_INVOLVED = 1e-3  # a stream's least weight in the combination that vanishes
_FEWEST_ALIKE = 64  # samples; noise is never the same in two detectors for so many in a row


def dependent_streams(cross_spectra: ComplexArray) -> list[int]:
    """Return the streams that depend on each other in most of the matrices (sample, i, j)."""
    size = np.sqrt(np.einsum("sii->si", cross_spectra).real)
    values, vectors = np.linalg.eigh(cross_spectra / size[:, :, None] / size[:, None])
    if np.median(values[:, 0]) > _SINGULAR:
        return []
    weights = np.median(np.abs(vectors[:, :, 0]) ** 2, axis=0)
    return np.flatnonzero(weights >= min(_INVOLVED, np.sort(weights)[-2])).tolist()


def not_independent(names: Sequence[str]) -> str:
    """Return the message that refuses the streams `names`."""
    what = "a scaled, delayed or filtered copy of the other"
    return (
        f"{', '.join(names[:-1])} and {names[-1]} are not independent detectors: one is "
        f"{what if len(names) == 2 else 'a combination of the others'}, so the noise that they "
        "share would pass for a signal. Check the files and channels, and give each detector once"
    )


def check_independent(transforms: Mapping[str, ComplexArray]) -> None:
    """Refuse streams that are linearly dependent, by their (frame, frequency) `transforms`."""
    data = np.array(list(transforms.values()))
    data = data[:, (np.abs(data) > 0).all(axis=(0, 2))]
    # With fewer frames than this, independent streams can look dependent by chance.
    if data.shape[1] < len(data) + 2:
        return
    # Each frame counts alike, so that a loud signal in some of them cannot pass for a copy.
    data /= np.median(np.abs(data), axis=1, keepdims=True)
    data /= np.linalg.norm(data, axis=0)
    dependent = dependent_streams(np.einsum("itf,jtf->fij", data.conj(), data))
    if dependent:
        raise InputError(not_independent([list(transforms)[index] for index in dependent]))


def check_not_identical(strain: NetworkStrain) -> None:
    """Refuse two detectors with the same samples. This is quick enough to do for all the strain."""
    for first, second in combinations(strain, 2):
        for one, other in product(strain[first], strain[second]):
            if one.rate == other.rate and _identical(one, other):
                raise InputError(
                    f"{first} and {second} have identical samples: one detector's data were given "
                    "twice"
                )


def _identical(one: Stretch, other: Stretch) -> bool:
    """Tell whether samples that vary are equal, wherever neither is missing."""
    lead = one.index(other.start)
    first, second = one.values[max(lead, 0) :], other.values[max(-lead, 0) :]
    length = min(len(first), len(second))
    if length < _FEWEST_ALIKE:
        return False
    for step in length // _FEWEST_ALIKE, 1:  # a sparse look spares nearly all data a full pass
        pair = np.array([first[:length:step], second[:length:step]])
        pair = pair[:, (np.isfinite(pair) & (pair != 0)).all(axis=0)]
        if (pair[0] != pair[1]).any() or (pair == pair[:, :1]).all():
            return False
    return True

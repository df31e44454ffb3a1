"""Streams that are no independent detectors: copies, however filtered, and sums of others.

At each frequency such a stream is a linear function of the others, so the streams' coherence matrix
C_ij = S_ij / sqrt(S_ii S_jj) is singular. For two streams its least eigenvalue is 1 - |C_12|. A
real signal brings that down only to about noise / signal, and only while the signal lasts.
"""

from collections.abc import Sequence

import numpy as np

from gwpopcorn.schema import ComplexArray

__all__ = ["dependent_streams", "not_independent"]

# A signal would have to be 200 times the noise in power, in most of the band and all of the time.
_SINGULAR = 0.005
_INVOLVED = 1e-3  # a stream's least weight in the combination that vanishes


def dependent_streams(cross_spectra: ComplexArray) -> list[int]:
    """Return the streams that depend on each other in most of the matrices (sample, i, j)."""
    size = np.sqrt(np.einsum("sii->si", cross_spectra).real)
    values, vectors = np.linalg.eigh(cross_spectra / size[:, :, None] / size[:, None])
    if np.median(values[:, 0]) > _SINGULAR:
        return []
    weights = np.median(np.abs(vectors[:, :, 0]) ** 2, axis=0)
    return list(np.flatnonzero(weights >= min(_INVOLVED, np.sort(weights)[-2])).tolist())


def not_independent(names: Sequence[str]) -> str:
    """Return the message that refuses the streams `names`."""
    what = "a scaled, delayed or filtered copy of the other"
    return (
        f"{', '.join(names[:-1])} and {names[-1]} are not independent detectors: one is "
        f"{what if len(names) == 2 else 'a combination of the others'}, so the noise that they "
        "share would pass for a signal. Check the files and channels, and give each detector once"
    )

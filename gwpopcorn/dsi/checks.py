"""What DSI's census of peaks says of its own answer: docs/checks.md.

A peak of strength t (`gwpopcorn.dsi.census`) is a merger with the probability

    p = R t / (1 + R t),

and the fitted rate R is that at which the sum of p is R V. That needs the model to be right. But
with p held at one reference rate, and whatever is wrong with the model,

    sum of p in the data = sum of p in a slide + R (A - D).

A is what the mergers at unit rate add to the sum, and D is what they add to a slide's, where each
remains in one detector at a time. Injections measure both, and so R follows with no model of the
noise, much as in Farr et al. (arXiv:1302.5341).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2, norm

from gwpopcorn.core.errors import Check, Finding
from gwpopcorn.core.schema import RESULT, FloatArray
from gwpopcorn.inference.posterior import STATISTICS

__all__ = ["HEAVY", "REAL_RATE", "SOURCES", "STRENGTHS", "YEAR", "Peaks", "checked", "is_measured"]

SOURCES = ("data", "slides", "injections", "slid injections")
STRENGTHS = np.exp(np.arange(-74, 38) / 4)
"""The histograms' nodes, in Gpc^3 yr. Sharing a peak between two changes its p by under 0.3%."""
HEAVY = 41.0
"""The chirp mass at the detector, in solar masses, that halves the information on the rate."""
REAL_RATE = 20.0
"""About the local merger rate, in 1/Gpc^3/yr."""

_RATES = np.geomspace(1e-2, 1e6, 4000)  # per Gpc^3 per year
# The reference rate is the fitted one, but at least the real one, and at least that which would
# make so many peaks. These data cannot measure a lower one, and nor could their slides.
_FEWEST_PEAKS = 20.0
_MOST_BLOCKS = 32
YEAR = 31_557_600
_SNR_SPLITS = (0, 7, 8)
_SCANNED = (8, 12)  # the least and the greatest threshold

# A check fails if chance cannot explain it, and it is also large enough to matter. By chance
# alone, one of the six fails in about one run of a hundred.
_SIGMAS, _CHANCE = 3.0, 0.002
_MOST_BACKGROUND = 0.1  # of the rate, or of the real one
_MOST_BIAS = 0.1  # in the rate. A larger one gets a warning, and fails if it is over 1 sigma
_GROSS_BIAS = 0.5  # which fails however uncertain the rate is
_MOST_RATIO = 1.5  # of two splits' rates. A catalogue's SNRs, in a wider band, can give 1.2


@cache
def _ln_terms() -> FloatArray:
    return np.log1p(np.outer(_RATES, STRENGTHS))


@dataclass(frozen=True, eq=False)
class Peaks:
    """The `counts` of peaks at `STRENGTHS` in some part of the data, and its `volume_time`."""

    counts: FloatArray
    volume_time: float

    @cached_property
    def ln_likelihood(self) -> FloatArray:
        """ln L at each of `_RATES`."""
        return _ln_terms() @ self.counts - _RATES * self.volume_time

    @property
    def best(self) -> float:
        """The rate of the greatest likelihood."""
        return float(_RATES[self.ln_likelihood.argmax()])

    @cached_property
    def posterior(self) -> FloatArray:
        """The probability of each of `_RATES`, for Jeffreys's prior on a count, R^-1/2."""
        mass = np.exp(self.ln_likelihood - self.ln_likelihood.max()) * np.sqrt(_RATES)
        return mass / mass.sum()

    @property
    def interval(self) -> FloatArray:
        """The rate's `STATISTICS`."""
        below = self.posterior.cumsum() - self.posterior / 2
        return np.interp(list(STATISTICS.values()), below, _RATES)


@dataclass(frozen=True, eq=False)
class _Census:
    """The variables ``census_...`` of some blocks, by the rest of their names."""

    arrays: Mapping[str, FloatArray]

    def blocks(self, chosen: Any) -> "_Census":
        return _Census({name: x[chosen] for name, x in self.arrays.items()})

    def only(self, masses: Any = slice(None), ranges: Any = slice(None)) -> "_Census":
        own = {
            name: x[:, :, masses][:, :, :, ranges] for name, x in self.arrays.items() if x.ndim > 3
        }
        return _Census({**self.arrays, **own})

    def by_block(self, name: str, source: str) -> FloatArray:
        values = self.arrays[name][:, SOURCES.index(source)]
        return values.sum(axis=(1, 2), dtype=float) if values.ndim > 1 else values

    def total(self, name: str, source: str) -> Any:
        return self.by_block(name, source).sum(axis=0)

    def has(self, source: str) -> bool:
        return bool(self.total("volume_time", source) > 0)

    @cached_property
    def data(self) -> Peaks:
        return Peaks(self.total("peaks", "data"), self.total("volume_time", "data"))

    @property
    def reference(self) -> float:
        """The rate at which p is held."""
        return max(self.data.best, REAL_RATE, _FEWEST_PEAKS / self.data.volume_time)

    def background(self) -> FloatArray:
        """Return the slides' counts, for as many segments as the data have."""
        per_slide = self.total("segments", "data") / self.total("segments", "slides")
        return self.total("peaks", "slides") * per_slide

    def added(self, source: str) -> FloatArray:
        """Return what mergers at unit rate add to the data's counts, or to a slide's."""
        noise = self.background() * self.total("segments", source) / self.total("segments", "data")
        return (self.total("peaks", source) - noise) * self._injections_scale

    @property
    def _injections_scale(self) -> float:
        return float(self.data.volume_time / self.total("volume_time", "injections"))

    def added_variance(self, p: FloatArray) -> float:
        """Return the variance of (A - D), from the finite number of injections."""
        squares = sum(self.total("squares", source) @ p**2 for source in SOURCES[2:])
        mean = (self.total("peaks", "injections") - self.total("peaks", "slid injections")) @ p
        spread = squares - mean**2 / self.arrays["injections"].sum()
        return float(max(spread, 0) * self._injections_scale**2)

    def scatter(self, weights: FloatArray) -> float:
        """Return the variance of the slides' sum of `weights`, from its scatter between blocks.

        Slides share each detector's peaks, so a hundred are worth fewer than a hundred runs.
        """
        sums, volumes = (
            self.by_block("peaks", "slides") @ weights,
            self.by_block("volume_time", "slides"),
        )
        blocks = max(int(np.count_nonzero(volumes)), 2)
        found = np.sum((sums - sums.sum() * volumes / volumes.sum()) ** 2) * blocks / (blocks - 1)
        return float(max(found, self.total("peaks", "slides") @ weights**2))


def is_measured(efficiency_error: float) -> bool:
    """Tell whether there are enough injections for a gross bias to fail their check."""
    return _SIGMAS * efficiency_error < _GROSS_BIAS


def _probabilities(rate: float) -> FloatArray:
    return rate * STRENGTHS / (1 + rate * STRENGTHS)


def _slide_rate(census: _Census) -> tuple[float, float]:
    """Return the rate of the greatest likelihood in all the slides, and its error."""
    counts, volume = census.total("peaks", "slides"), census.total("volume_time", "slides")
    if not counts.any():
        return 0.0, 1 / volume
    strengths = np.minimum(STRENGTHS, loudest := STRENGTHS[counts > 0].max())

    def slope(rate: float) -> float:
        return float(counts @ (strengths / (1 + rate * strengths)) - volume)

    # No rate below -1 / loudest has a likelihood, so that bound often sets a negative answer. It
    # then scatters by its own size, and the curvature there is no measure of the error.
    rate = brentq(slope, -(1 - 1e-12) / loudest, 2 * counts.sum() / volume)
    scores = strengths / (1 + max(rate, 0) * strengths)
    return rate, max(np.sqrt(census.scatter(scores)) / (counts @ scores**2), -rate)


def _efficiency(census: _Census, whole: _Census) -> tuple[float, float]:
    """Return the reported rate over the true one, in part of the `whole`; and its error."""
    p, rate = _probabilities(reference := whole.reference), whole.data.best
    added = census.added("injections") - rate / reference * census.added("slid injections")
    found = float(added @ p)
    expected = max(census.data.volume_time - float(census.background() @ p) / reference, 1e-300)
    slides = census.total("segments", "slides") / census.total("segments", "data")
    doubt = census.scatter(p) / (slides * reference) ** 2
    # As for an efficiency of 1, so that a few injections which were all missed are no measurement.
    variance = census.added_variance(p) * max(expected / max(found, expected / 4), 1) + doubt
    return found / expected, np.sqrt(variance) / expected


def _calibrated_rate(census: _Census) -> FloatArray | None:
    """Return the `STATISTICS` of the rate from slides and injections, unless those are too few."""
    p = _probabilities(census.reference)
    excess, variance = (census.data.counts - census.background()) @ p, census.added_variance(p)
    added = census.added("injections") - census.added("slid injections")
    if (gain := added @ p) <= 1.1 * norm.ppf(STATISTICS["upper"]) * np.sqrt(variance):
        return None  # the interval would have no top
    slides = census.total("segments", "slides") / census.total("segments", "data")
    noise = census.background() @ p**2 * (1 + 1 / slides) + 1e-12

    def miss(rate: float, sigmas: float) -> float:
        """Compare the excess with that at a rate, by the scatter that this rate would give it."""
        real = max(rate, 0)
        spread = noise + real * max(float(added @ p**2), 0) + real**2 * variance
        return float(rate * gain - excess - sigmas * np.sqrt(spread))

    return np.array([brentq(miss, -1e12, 1e12, (norm.ppf(x),)) for x in STATISTICS.values()])


def _by_mass(census: _Census) -> dict[str, _Census]:
    return {"light": census.only(masses=[0]), "heavy": census.only(masses=[1])}


def _splits(census: _Census, snr: FloatArray) -> dict[str, dict[str, _Census]]:
    """Return the parts of the data, by what they are split by and by name."""
    volumes = census.by_block("volume_time", "data")
    early = volumes.cumsum() - volumes / 2 < volumes.sum() / 2
    edges = [x for x in _SNR_SPLITS if x <= snr[-1]]
    names = [f"SNR {low} to {high}" for low, high in pairwise(edges)]
    names = [x.replace("0 to", "below") for x in names] + [f"SNR above {edges[-1]}"]
    ranges = np.digitize(snr, edges) - 1
    return {
        "date": {"first half": census.blocks(early), "second half": census.blocks(~early)},
        "mass": _by_mass(census),
        "SNR": {name: census.only(ranges=ranges == i) for i, name in enumerate(names)},
    }


_ADVICE = {
    "date": "Look at the range against the date, and for a fault of timing or calibration in one "
    "half; start and end search a part",
    "mass": "The population's masses or evolution do not fit these data: give another population",
    "SNR": "Look for a veto that takes mergers, or for glitches that the model lacks",
    "catalogue": "Check the detectors' timing and signs, which injections cannot test, and that "
    "the catalogue covers all of this time",
}


def _agreement(subject: str, parts: Mapping[str, Peaks]) -> tuple[float, list[Finding]]:
    """Return the chance that one rate gives `parts` so unlike, and a finding if that matters."""
    each = list(parts.values())
    gain = (
        sum(x.ln_likelihood.max() for x in each) - np.sum([x.ln_likelihood for x in each], 0).max()
    )
    chance, rates = float(chi2.sf(2 * gain, len(each) - 1)), [x.best for x in each]
    if chance > _CHANCE or max(rates) < _MOST_RATIO * min(rates):
        return chance, []
    listed = ", ".join(f"{name} {x.interval[0]:.3g}" for name, x in parts.items())
    message = (
        f"parts of the data disagree on the merger rate ({listed}), with a chance of "
        f"{chance:.1g}. {_ADVICE[subject]}"
    )
    return chance, [Finding(message, Check.SPLITS, suspect=True, subject=subject)]


def _about_splits(
    census: _Census, splits: Mapping[str, Mapping[str, _Census]]
) -> tuple[dict[str, Any], list[Finding]]:
    tests = {
        subject: {name: x.data for name, x in parts.items() if x.has("data")}
        for subject, parts in splits.items()
    }
    count, volume = (census.arrays[x].sum() for x in ("catalogued", "catalogue_volume_time"))
    loud = Peaks(count * (STRENGTHS[-1] == STRENGTHS), volume)
    tests["catalogue"] = {"below the threshold": census.data} | (
        {"catalogued": loud} if volume else {}
    )
    rates = {name: x.interval for parts in tests.values() for name, x in parts.items()}
    found = {name: _agreement(name, parts) for name, parts in tests.items() if len(parts) > 1}
    fields = {"split": list(rates), "split_merger_rate": np.array(list(rates.values()))}
    fields |= {"split_by": list(found), "split_p_value": np.array([x[0] for x in found.values()])}
    return fields, [finding for _, own in found.values() for finding in own]


def _about_background(census: _Census) -> tuple[dict[str, Any], list[Finding]]:
    rate, error = _slide_rate(census)
    message = (
        f"the time slides, which hold no coincident merger, give a rate of {rate:.3g} ± "
        f"{error:.2g}: the model does not describe this noise. Veto the times of the loudest "
        "candidates' glitches, or quote calibrated_merger_rate"
    )
    fails = rate > max(_SIGMAS * error, _MOST_BACKGROUND * max(census.data.best, REAL_RATE))
    fields = {"slide_merger_rate": rate, "slide_merger_rate_error": error}
    return fields, [Finding(message, Check.BACKGROUND, suspect=True)] * int(fails)


def _about_injections(
    census: _Census, splits: Mapping[str, Mapping[str, _Census]]
) -> tuple[dict[str, Any], list[Finding]]:
    efficiency, error = _efficiency(census, census)
    parts = {**splits["date"], **splits["mass"]}
    each = {
        n: _efficiency(x, census)
        for n, x in parts.items()
        if x.has("injections") and x.has("slides")
    }
    fields: dict[str, Any] = {
        "efficiency": efficiency,
        "efficiency_error": error,
        "efficiency_split": list(each),
        "split_efficiency": np.array([x[0] for x in each.values()]),
        "split_efficiency_error": np.array([x[1] for x in each.values()]),
    }
    if (calibrated := _calibrated_rate(census)) is not None:
        fields["calibrated_merger_rate"] = calibrated
    message = (
        f"injections show that the rate is {efficiency:.2f} ± {error:.2f} times the true one: "
        "quote calibrated_merger_rate, and see split_efficiency for the masses or dates at fault"
    )
    biased = abs(efficiency - 1) > max(_SIGMAS * error, _MOST_BIAS + error)
    # The Fisher information on ln R is the sum of p^2.
    peaks = census.background() + census.reference * census.added("injections")
    matters = (efficiency - 1) ** 2 * (peaks @ _probabilities(census.reference) ** 2) > 1
    fails = bool(matters or abs(efficiency - 1) > _GROSS_BIAS)
    return fields, [Finding(message, Check.EFFICIENCY, suspect=fails)] * int(biased)


def _louder(counts: FloatArray) -> FloatArray:
    """Return the number of peaks above each of `STRENGTHS`, which has half of its own count."""
    return counts[::-1].cumsum()[::-1] - counts / 2


def _curves(census: _Census) -> dict[str, Any]:
    """Return the numbers of peaks that a report draws."""
    noise = census.background()
    # By the model, mergers outnumber noise by their odds. Injections need none, if they are enough.
    mergers = noise * STRENGTHS
    # Real mergers add loud peaks to the slides too, but the total at unit rate must be V.
    mergers *= census.data.volume_time / (mergers.sum() or 1)
    if census.has("injections") and is_measured(_efficiency(census, census)[1]):
        mergers = census.added("injections") - census.added("slid injections")
    counts = {
        "data": census.data.counts,
        "slides": noise,
        "mergers": census.data.interval[0] * mergers,
    }
    return {
        "peak_curve": list(counts),
        "peaks_above": np.array(list(map(_louder, counts.values()))),
    }


def _candidates(
    every: _Census, below: Peaks, fields: Mapping[str, Any], duration: float
) -> dict[str, Any]:
    """Return the probability of each peak in `fields`, and any false-alarm rate."""
    at_nodes, nodes = below.posterior @ -np.expm1(-_ln_terms()), np.log(STRENGTHS)
    found = {"peak_p_astro": np.interp(np.log(fields["peak_odds"]), nodes, at_nodes)}
    if every.has("slides"):
        louder = np.interp(
            np.log(fields["peak_strength"]), nodes, _louder(every.total("peaks", "slides"))
        )
        found["peak_far"] = (1 + louder) * YEAR / (every.total("segments", "slides") * duration)
    return found


def _fewer_blocks(fields: Mapping[str, Any]) -> dict[str, FloatArray]:
    """Return the variables along ``census``, with neighbours added until few enough are left."""
    count = len(fields["census_gps"])
    firsts = [x[0] for x in np.array_split(np.arange(count), min(count, _MOST_BLOCKS))]
    names = [name for name, each in RESULT.items() if each.dims[:1] == ("census",)]
    added = {name: np.add.reduceat(fields[name], firsts) for name in names}
    return added | {"census_gps": fields["census_gps"][firsts]}


def checked(
    fields: Mapping[str, Any], attrs: Mapping[str, Any]
) -> tuple[dict[str, Any], list[Finding]]:
    """Return what follows from any census among a result's `fields`, and the checks that fail."""
    if "census_gps" not in fields:
        return {}, []
    found: dict[str, Any] = _fewer_blocks(fields)
    every = _Census({name.removeprefix("census_"): x for name, x in found.items()})
    snr = np.asarray(fields["census_snr"])
    census = every.only(ranges=(below := snr < attrs.get("resolved_snr", np.inf)))
    if not census.has("data"):
        return found, []
    splits = _splits(census, snr[below])
    # The loud mergers say most about the masses, so that split keeps those that are set aside.
    results = [_about_splits(census, splits | {"mass": _by_mass(every)})]
    if census.has("slides"):
        results += [_about_background(census), (_curves(census), [])]
        results += [_about_injections(census, splits)] if census.has("injections") else []
    thresholds = snr[(snr >= _SCANNED[0]) & (snr <= _SCANNED[1])]
    rates = [every.only(ranges=snr < x).data.interval for x in thresholds]
    found |= {"threshold": thresholds, "threshold_merger_rate": np.array(rates)}
    found |= _candidates(every, census.data, fields, attrs["segment_duration"])
    for own, _ in results:
        found |= own
    return found, [finding for _, own in results for finding in own]

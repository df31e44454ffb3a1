"""From a block of whitened strain to each segment's sums over the bank.

For every class c of template, a segment keeps

    S_c = sum w x^-2.5 e^x,    the mean x of those terms,    and the sensitivity sigma_c.

The sum is over the class's templates, the segment's times and the sources' directions, with their
prior weights w. x is half the squared coherent SNR, and sigma_c the network's SNR for a source of
unit power. Each detector's own S is kept too, for the model of glitches. `gwpopcorn.dsi.stream`
filters, `gwpopcorn.dsi.peaks` sums, and this module scales the filters' output to unit variance.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gwpopcorn.conditioning.bins import Bins
from gwpopcorn.conditioning.slides import partners, turns
from gwpopcorn.core.errors import InputError
from gwpopcorn.core.numerics import compiled, running_median
from gwpopcorn.core.schema import ComplexArray, FloatArray
from gwpopcorn.dsi.peaks import (
    FINE,
    TILE,
    Limits,
    Network,
    PeakSums,
    add_network,
    add_singles,
    find_tops,
    interpolation,
)
from gwpopcorn.dsi.segments import SINGLE_SUMS, mean_snr
from gwpopcorn.dsi.settings import DSISettings
from gwpopcorn.dsi.stream import Series, Stream, filters_of
from gwpopcorn.dsi.subtraction import Subtractor
from gwpopcorn.dsi.templates import TemplateSet
from gwpopcorn.physics.detectors import Site

__all__ = ["Bank"]

# The variance of the matched filters' noise, segment by segment.
#
# The evidence for a peak is about e^x with x near 20, so an error of 1% in the variance is one of
# 20% in the evidence. The variance is therefore measured from the filters' own output.

_CLIPPED_VARIANCE = 1.1  # of a mean that is clipped at 3, over that of a plain mean


@compiled
def _moments(z: Series, starts: NDArray[np.intp], size: int, clip: FloatArray) -> FloatArray:
    """Return each segment's mean of min(|z|^2, `clip`), and its largest |z|^2."""
    moments = np.empty((2, len(starts)))
    for n in range(len(starts)):
        own, top = z[starts[n] : starts[n] + size], np.float32(clip[n])
        total, peak = np.float32(0), np.float32(0)
        for t in range(size):
            power = own[t].real * own[t].real + own[t].imag * own[t].imag
            total += min(power, top)
            peak = max(peak, power)
        moments[0, n], moments[1, n] = total / size, peak
    return moments


def segment_moments(z: Series, starts: NDArray[np.intp], size: int, clip: float) -> FloatArray:
    """Return the variance of `z` in each segment, hardly moved by a transient, and its peak."""
    mean = _moments(z, starts, size, np.full(len(starts), 1e30))[0]
    guess = np.maximum(running_median(mean, 7), 1e-30)
    clipped, peak = _moments(z, starts, size, clip * guess)
    # The clipped mean of exponential variates, inverted.
    trial = np.exp(np.linspace(-7, 5, 1000))
    return np.array(
        [guess * np.interp(clipped / guess, -trial * np.expm1(-clip / trial), trial), peak]
    )


def noise_levels(
    moments: FloatArray, times: FloatArray, independent: FloatArray, settings: DSISettings
) -> FloatArray:
    """Return the best estimate of the variance, (filter, segment), from `segment_moments`.

    It follows a drift only as far as that stands out from the scatter of so many `independent`
    samples, as a Wiener filter would.
    """
    own, peak = moments
    variance = (_CLIPPED_VARIANCE / independent)[:, None]
    nearby = ndimage.median_filter(own, (1, 7), mode="mirror")
    ordinary = own < nearby * (1 + settings.outlier_sigma * np.sqrt(variance))
    ordinary &= peak < settings.transient_power * nearby
    ordinary |= ~ordinary.any(axis=1, keepdims=True)
    mean = np.mean(own, axis=1, where=ordinary, keepdims=True)
    kernel = np.exp(-0.5 * ((times[:, None] - times) / settings.drift_time) ** 2) + 1e-6
    weight = ordinary @ kernel
    local = (ordinary * own) @ kernel / weight / mean
    scatter = variance * (ordinary @ kernel**2) / weight**2
    count = ordinary.sum(axis=1, keepdims=True) * (scatter / variance).mean(axis=1, keepdims=True)
    by_chance = scatter.mean(axis=1, keepdims=True) * (1 + np.sqrt(2 / count))
    drift = np.maximum(np.mean((local - 1) ** 2, axis=1, keepdims=True) - by_chance, 0)
    return mean * (1 + drift / (drift + scatter) * (local - 1))


_SHORTEST = 1.0  # s


@dataclass(frozen=True, eq=False)
class _Filters:
    """One block's data and what the templates need of its noise.

    Parameters
    ----------
    chunks
        (detector, chunk, frequency), times the whitening response, in units near 1.
    scale
        What brings a filter's output to unit variance is `scale`, (class, detector, segment), over
        `norm`, (template, detector). It is 0 where a detector has no data.
    sigma, centre
        The typical SNR at unit power and the mean frequency, (detector, class).
    gain
        A segment's sensitivity over the typical one, (class, detector, segment).
    glitch_snr
        That of the loudest glitch that was subtracted, (segment, detector).
    """

    chunks: Series
    norm: FloatArray
    scale: FloatArray
    sigma: FloatArray
    centre: FloatArray
    gain: FloatArray
    taps: Series
    shown: FloatArray
    glitch_snr: FloatArray


@dataclass(frozen=True, eq=False)
class _Pairing:
    """Which `segments`, (slide, place, detector), of the detectors `seen` go together.

    The first slide is the unshifted data. Each has its `turns`, as for `add_network`.
    """

    seen: NDArray[np.intp]
    segments: NDArray[np.intp]
    turns: NDArray[np.intp]
    network: Network
    sums: PeakSums


@dataclass(frozen=True, eq=False)
class Bank:
    """The matched filters of `templates`, for spectra with these `bins`."""

    templates: TemplateSet
    bins: Bins
    detectors: Sequence[Site | str]
    colocated: bool
    n_slides: int = 0

    def __post_init__(self) -> None:
        if self.bins.segment_duration < _SHORTEST or len(self.bins.fine_frequencies) < 64:
            raise InputError(
                f"a bank of templates needs segments of {_SHORTEST:g} s or more, with at least 64 "
                "Fourier bins in the band"
            )

    @property
    def attrs(self) -> dict[str, Any]:
        """What the spectra record of the templates."""
        names = sorted(x if isinstance(x, str) else x.name for x in self.detectors)
        return self.templates.attrs | {"bank_detectors": names}

    @property
    def stream(self) -> Stream:
        """The layout of the filters."""
        return Stream.of(self.bins, self.templates.settings)

    @property
    def lead(self) -> int:
        """How many segments before a block the filters reach."""
        return self.stream.overlap

    def with_bins(self, bins: Bins) -> "Bank":
        """Return the same templates for other `bins`."""
        return replace(self, bins=bins)

    def with_slides(self, n_slides: int) -> "Bank":
        """Return the same templates, set to sum so many time slides within each block too."""
        return replace(self, n_slides=n_slides)

    def _filters(
        self, fourier: ComplexArray, response: FloatArray, used: NDArray[np.bool_]
    ) -> _Filters:
        stream, templates, settings = self.stream, self.templates, self.templates.settings
        power = filters_of(stream, templates.waveforms)[1]
        fine = self.bins.fine_frequencies
        response = np.array([np.interp(stream.frequency, fine, own) for own in response])
        # Strain squared underflows in single precision, so both factors are brought near 1.
        whitening = np.maximum(np.sqrt(np.mean(response**2, axis=1, keepdims=True)), 1e-300)
        response = response / whitening
        rms = np.sqrt(np.mean(np.abs(fourier[self.lead : -1]) ** 2, axis=-1))
        unit = np.array(
            [np.median(x[on]) if on.any() else 1 for x, on in zip(rms.T, used.T, strict=True)]
        )
        samples = stream.samples(fourier / unit[:, None])
        glitch_snr = np.zeros(fourier.shape[:2])
        for m in np.flatnonzero(used.any(axis=0)):
            samples[m], glitch_snr[:, m] = Subtractor(stream, templates, response[m])(samples[m])
        chunks = (stream.chunks(samples) * response[:, None]).astype(np.complex64)
        norm = np.sqrt(np.maximum(power @ (response.T**2).astype(np.float32), 1e-30), dtype=float)

        # One filter with a class's mean spectrum, and no chirp, measures the noise for all of it.
        mean_power = (templates.shares / np.mean(norm**2, axis=1)).astype(np.float32) @ power
        spectra = np.maximum(mean_power * response[:, None] ** 2, 1e-300)
        total = spectra.sum(axis=-1)
        spectra /= total[..., None]
        starts, work = stream.starts(len(used)), self._work(chunks)
        moments = np.ones((len(chunks), 2, len(mean_power), len(used)))
        for c, amplitude in enumerate(np.sqrt(mean_power)):
            z = stream.filtered(chunks, amplitude.astype(np.complex64), work)
            for m in np.flatnonzero(used.any(axis=0)):
                own = segment_moments(z[m], starts[used[:, m]], stream.size, settings.level_clip)
                moments[m, :, c][:, used[:, m]] = own / total[m, c]
        independent = 1 / (stream.span * np.sum(spectra**2, axis=-1))
        levels, typical = np.full(moments[:, 0].shape, np.inf), np.ones(total.shape)
        for m in np.flatnonzero(used.any(axis=0)):
            on = used[:, m]
            times = np.flatnonzero(on) * stream.segment_duration
            levels[m][:, on] = own = noise_levels(
                moments[m][..., on], times, independent[m], settings
            )
            typical[m] = np.median(own, axis=1)
        # Weights go as the cube of the SNR, so this mean keeps the number of loud mergers.
        class_norm = (templates.shares @ norm**-3).T ** (-1 / 3)
        sigma = class_norm * whitening / unit[:, None] * np.sqrt(2 / typical) * templates.efficiency
        taps, shown = interpolation(stream, spectra.swapaxes(0, 1))
        scale = levels.swapaxes(0, 1) ** -0.5
        gain = scale * np.sqrt(typical.T[..., None])
        centre = spectra @ stream.frequency
        shown = settings.coarse_safety * shown[:, used.any(axis=0)].min(axis=1)
        glitch_snr = glitch_snr[self.lead : -1] * used
        return _Filters(chunks, norm, scale, sigma, centre, gain, taps, shown, glitch_snr)

    def _work(self, chunks: Series) -> Series:
        return np.empty((*chunks.shape[:2], self.stream.span * self.stream.size), np.complex64)

    def _pairings(self, used: NDArray[np.bool_], filters: _Filters) -> list[_Pairing]:
        pairings = []
        for pattern in np.unique(used[used.sum(axis=1) >= 2], axis=0):
            seen, rows = np.flatnonzero(pattern), np.flatnonzero((used == pattern).all(axis=1))
            network = Network.of(
                [self.detectors[m] for m in seen],
                self.colocated,
                self.stream,
                filters.sigma[seen],
                filters.centre[seen],
                self.templates.settings.n_directions,
            )
            segments = [np.repeat(rows[:, None], len(seen), axis=1)]
            segments += [partners(rows, len(seen), slide) for slide in range(self.n_slides)]
            segments = [own for own in segments if len(own)]
            turned = np.r_[0, turns(len(rows), len(seen), len(segments) - 1)]
            tiles = np.round(turned * (self.stream.size // TILE)).astype(np.intp)
            sums = PeakSums.empty(len(segments) * len(rows), len(filters.taps), len(seen))
            pairings.append(_Pairing(seen, np.array(segments), tiles, network, sums))
        return pairings

    def _scan(self, filters: _Filters, pairings: list[_Pairing]) -> tuple[FloatArray, ...]:
        """Add every template's terms to the `pairings`, and return those of each detector alone.

        These are the `SINGLE_SUMS`, each (segment, class, detector).
        """
        stream, templates, settings = self.stream, self.templates, self.templates.settings
        n_classes, n_detectors, n_segments = filters.scale.shape
        pad = max(-(-int(np.abs(x.network.lags).max()) // (FINE * TILE)) for x in pairings)
        tops = np.zeros((n_detectors, n_segments, stream.size // TILE + 2 * pad), np.float32)
        starts, work = stream.starts(n_segments), self._work(filters.chunks)
        singles = [PeakSums.empty(n_segments, n_classes) for _ in range(n_detectors)]
        faint = np.zeros((n_classes, n_detectors, n_segments))
        single = templates.thresholds - settings.single_margin
        lowest = settings.faint_fraction * single
        conjugates = filters_of(stream, templates.waveforms)[0]
        ln_weights = np.log(templates.weights)
        # Heavy templates first: they answer most to a glitch, and so spare the others its peaks.
        for k in reversed(range(len(conjugates))):
            c = templates.classes[k]
            z = stream.filtered(filters.chunks, conjugates[k], work)
            scale = (filters.scale[c] / filters.norm[k, :, None]).astype(np.float32)
            find_tops(z, starts, scale, pad, tops)
            taps = filters.taps[c]
            limits = Limits(
                template=k,
                share=float(templates.shares[c, k]),
                ln_weight=float(ln_weights[k]),
                threshold=float(templates.thresholds[c]),
                shown=float(filters.shown[c]),
                depth=float(settings.depth),
                sharpest_x=float(settings.sharpest_x),
                coarse_margin=float(settings.coarse_margin),
            )
            for each in pairings:
                net, (terms, best) = each.network, each.sums
                add_network(
                    *(z, starts, scale, tops, pad, taps, limits, terms[:, c], best),
                    *(each.seen, each.segments, each.turns, net.lags, net.cells, net.runs),
                    *(net.filters[c], net.weights[c]),
                )
            lower = limits._replace(threshold=float(single[c]))
            for m, (terms, best) in enumerate(singles):
                # Times are the first detector's, so only the others reach beyond a segment.
                reach = pad if m and settings.covers_edges else 0
                own = np.ascontiguousarray(tops[m, :, pad - reach : tops.shape[2] - pad + reach])
                add_singles(
                    *(
                        z[m],
                        starts - TILE * reach,
                        scale[m],
                        own,
                        taps[m],
                        lower,
                        terms[:, c],
                        best,
                    ),
                    *(lowest[c], faint[c, m]),
                )
        # In Gaussian noise the mean of a sum is the integral of q.
        usual = ((lowest**-1.5 - single**-1.5) / 1.5)[:, None, None] * (filters.scale > 0)
        excess = (faint - usual) / np.where(usual > 0, usual, np.inf)
        return *np.stack([each.finished() for each in singles], axis=-1), excess.transpose(2, 0, 1)

    def measure(
        self, fourier: ComplexArray, response: FloatArray, finite: NDArray[np.bool_]
    ) -> dict[str, NDArray[Any]]:
        """Return each segment's sums, and the detectors that went into them."""
        used = finite & fourier[self.lead : -1].any(axis=-1) & response.any(axis=-1)
        count, n_classes = len(used), len(self.templates.class_weights)
        ln_sum, snr, sensitivity = np.zeros((3, count, n_classes))
        singles: Sequence[FloatArray] = list(np.zeros((3, count, n_classes, used.shape[1])))
        time, chirp_mass = np.zeros((2, count))
        glitch_snr: FloatArray = np.zeros(used.shape)
        detector_snr = np.zeros(used.shape)
        slid = np.zeros((2, count, self.n_slides, n_classes), np.float32)
        offset = np.zeros((count, self.n_slides, used.shape[1]), np.int16)
        if (used.sum(axis=1) >= 2).any():
            filters = self._filters(fourier, response, used)
            pairings, glitch_snr = self._pairings(used, filters), filters.glitch_snr
            singles = self._scan(filters, pairings)
            for each in pairings:
                rows = each.segments[0, :, 0]
                sums = np.reshape(each.sums.finished(), (2, -1, len(rows), n_classes))
                ln_sum[rows], snr[rows] = sums[:, 0]
                if len(each.segments) > 1:
                    slid[:, rows] = sums[:, 1:].swapaxes(1, 2)
                    shifts = each.segments[1:].swapaxes(0, 1) - rows[:, None, None]
                    offset[np.ix_(rows, np.arange(self.n_slides), each.seen)] = shifts
                squares = filters.sigma[each.seen].T[:, None] ** 2
                local = (squares * filters.gain[:, each.seen, rows[:, None]] ** 2).sum(axis=-1)
                sensitivity[rows] = each.network.sensitivity * np.sqrt(local / squares.sum(-1)).T
                score, template, step, *sizes = each.sums.best[: len(rows)].T
                detector_snr[np.ix_(rows, each.seen)] = np.sqrt(2) * np.transpose(sizes)
                time[rows] = step / (FINE * self.stream.rate)
                chirp_mass[rows] = self.templates.chirp_masses[template.astype(int)] * (score > 0)
            loudness = mean_snr(ln_sum, snr, self.templates.class_weights) ** 2 / 2
            second = np.sort(singles[1].max(axis=1), axis=1)[:, -2] ** 2 / 2
            duration = self.bins.segment_duration
            sensitivity[echoes(loudness, second, time, duration, self.templates.settings)] = 0
        measured = {
            "bank_ln_sum": ln_sum,
            "bank_snr": snr,
            "bank_sensitivity": sensitivity,
            **dict(zip(SINGLE_SUMS, singles, strict=True)),
            "bank_glitch_snr": glitch_snr,
            "bank_time": time,
            "bank_chirp_mass": chirp_mass,
            "bank_detector_snr": detector_snr,
        }
        of_slides = {
            "slide_bank_ln_sum": slid[0],
            "slide_bank_snr": slid[1],
            "slide_bank_offset": offset,
        }
        single = {name: values.astype(np.float32) for name, values in measured.items()}
        return {**single, "bank_used": used, **(of_slides if self.n_slides else {})}

    def fields(
        self,
        measured: Mapping[str, NDArray[Any]],
        noise_power: FloatArray,
        observing: NDArray[np.bool_],
    ) -> dict[str, Any]:
        """Return the variables of the spectra."""
        fields = dict(measured)
        # A sum that drew on data which were rejected later is replaced by no evidence at all.
        tainted = (fields.pop("bank_used") & ~observing).any(axis=1, keepdims=True)
        fields["bank_sensitivity"] = np.where(tainted, 0, fields["bank_sensitivity"])
        return fields | self.templates.coordinates


def echoes(
    x: FloatArray, second: FloatArray, time: FloatArray, duration: float, settings: DSISettings
) -> NDArray[np.bool_]:
    """Tell which segments may hold a neighbour's merger again, and so must count for nothing.

    `x` is that of each segment's peak at `time`, and `second` that in its second-loudest detector.
    """
    starts = duration * np.arange(len(x))
    peaks = starts + time
    # Rows are the neighbours, and columns the segments that they may reach.
    together = np.abs(peaks[:, None] - peaks) < settings.boundary_time
    again = together & (x[:, None] > x) & (x > settings.boundary_x)
    reach = np.where(x > settings.very_loud_x, settings.filter_length, settings.ringing_time)
    near = (starts < (peaks + reach)[:, None]) & (starts + duration > (peaks - reach)[:, None])
    loud = (x > settings.ringing_x) & (second > settings.witness_x)
    rings = loud[:, None] & near & (x < settings.echo_fraction * x[:, None])
    return np.asarray((again | rings).any(axis=0))

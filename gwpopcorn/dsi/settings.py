"""The constants of DSI with a bank, each with its reason: docs/dsi.md.

x is half the squared SNR of a peak. The evidence for a peak is about e^x, and the mergers that
matter have x near 20. `gwpopcorn.dsi.likelihood` defines T, F, G and kappa.
tests/dsi/test_settings.py measures what happens without each ingredient,
and docs/development.md shows how to change one.
"""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
import xarray as xr

from gwpopcorn.core.attributes import recorded
from gwpopcorn.core.errors import InputError, check_number
from gwpopcorn.core.schema import source_of

__all__ = ["DSISettings"]


_POSITIVE = {
    *(
        "filter_length",
        "lowest_threshold",
        "n_directions",
        "sharpest_x",
        "level_clip",
        "drift_time",
    ),
    *("glitch_x", "glitch_terms", "faint_fraction"),
    *("prior_glitches", "prior_segments", "folds", "typical_x", "glitch_epoch", "kept_segments"),
    *("prior_weight", "second_level_mean"),
}


@dataclass(frozen=True)
class DSISettings:
    """The defaults are those of ``templates="bank"``.

    The fields before `fit_gain` shape the matched filters, so act when the spectra are made.
    """

    # The templates.
    weights_templates: bool = True
    """Weight each by the simulated mergers that it matches best. With equal weights
    in a class, the evidence goes to masses and spins that few mergers have."""
    allows_for_mismatch: bool = True
    """Lower a class's sensitivity by the efficiency that its placement measured in noise. Otherwise
    the model expects more mergers above any SNR than the templates find, and the rate is low."""
    filter_length: float = 8.0
    """In s. From 20 Hz that holds all of a chirp of 8 solar masses, and 97% of the squared SNR of
    one of 6."""

    # Subtracting the glitches that are plainly no chirps.
    glitch_rounds: int = 8
    """The most shapes that are taken from one second or so. A loud glitch leaves a fainter one
    behind, and an arch of scattered light is several. 0 turns the subtraction off."""
    glitch_x: float = 14.0
    """The least x of a shape that is subtracted. A fainter glitch puts too little into any chirp to
    matter, and Gaussian noise passes this in about one segment of a hundred."""
    glitch_preference: float = 1.15
    """A shape's x must be this many times the best chirp's. The heaviest mergers are nearly tomtes,
    and one that precesses can fit a shape better than any template: GW190521 does in L1, by 9%."""
    glitch_terms: int = 4
    """Of the polynomial in ln f that multiplies a shape, and so stands for those between them."""
    narrowest_glitch: float = 600.0
    """The greatest gamma of a shape. Scattered light needs this one, and a blip under 10."""

    # The sum S over templates, times and sources.
    lowest_threshold: float = 12.0
    """The x above which a class of one template with all the weight is summed. Each e-fold more
    trials for a unit of weight raises it by 1, which keeps a peak there equally uninformative."""
    least_class_weight: float = 0.05
    """No class counts as rarer in that rule, so that another population than ours loses little."""
    single_margin: float = 6.0
    """Each detector's own terms are summed down to this far below the class's threshold. Two
    glitches that are each too faint for it can pass it together, so G must reach lower than T."""
    covers_edges: bool = True
    """They also reach as far beyond the segment as the delays between the sites do. Otherwise a
    glitch just outside it is in T and not in G, and passes for a merger."""
    faint_fraction: float = 0.7
    """Terms from this fraction of their threshold up to it have a sum of their own. Glitches of SNR
    4 or 5 add to those, and with noise in another detector would raise the rate. 1 turns it off."""
    n_directions: tuple[int, int] = (2**10, 2**13)
    """Isotropic sources that stand for the sky, for two detectors and for more."""
    sharpest_x: float = 200.0
    """A louder merger would fall between those sources, and lose to a glitch in each detector. So
    above this x, the loss from the grid of directions is held at its value here."""
    depth: float = 10.0
    """e-folds below a segment's largest term at which terms are left out, to save time."""
    coarse_safety: float = 0.93
    """Times are ruled out from the coarse samples beside a peak, which noise lowers further."""
    coarse_margin: float = 1.5
    """Between its samples, noise can add this much more to the x of the fainter detector."""

    # The variance of the filters' noise, where an error of 1% is one of 20% in e^x.
    level_clip: float = 3.0
    """A sample adds no more than this many times the mean |z|^2, so a peak is not its own noise."""
    transient_power: float = 14.0
    """A segment with a sample this many times the mean is left out of the variance. Noise has one
    in a segment of a thousand."""
    outlier_sigma: float = 4.0
    """So is one whose variance is this many standard deviations above its neighbours'."""
    drift_time: float = 6.0
    """The standard deviation in s of the window over which a drift is followed."""

    # One merger that shows in several segments.
    boundary_x: float = 24.0
    boundary_time: float = 0.25
    """Two peaks above this x, so close in s, are one merger at the boundary of two segments."""
    echo_fraction: float = 0.3
    """A peak below this fraction of a loud neighbour's x is its ringing in the filters."""
    ringing_x: float = 70.0
    witness_x: float = 16.0
    """A segment is loud if its x exceeds `ringing_x`, and its second-loudest detector's exceeds
    `witness_x`. A glitch needs no such rule, since it rings in G as it does in T."""
    ringing_time: float = 4.0
    very_loud_x: float = 500.0
    """How long it rings, in s, and the x above which it does so for the whole `filter_length`."""

    # The cut at a catalogue's threshold.
    fit_gain: float = 3.0
    """What a best fit adds to 2 x, for each detector. It gains about 1 for each parameter that it
    tunes: the two masses, each detector's time, and the further ones' amplitudes and phases."""
    catalogue_margin: float = 2.0
    """Two pipelines measure slightly different SNRs for one merger. So DSI cuts this far below
    the threshold's square, to remove nearly all that the catalogue lists above it."""
    conditions_on_cut: bool = True
    """Stop F at the cut. Otherwise the mergers that were set aside count as missing."""

    # The model of glitches, after Smith and Thrane (arXiv:1712.00688).
    models_glitches: bool = True
    """Divide by G. Without it, a glitch in one detector passes for a merger."""
    glitch_levels: tuple[float, ...] = (0, 3, 6, 9, 13, 19, 30, 60, 150, 500)
    """Each class has a rate at these x above its threshold. They are closest where a glitch can be
    mistaken for a merger."""
    second_level_mean: float = 1.09
    """The spectra keep only the mean x of a sum's terms, which is seldom right at the threshold. So
    in Gaussian noise the second level's likelihood ratio has this mean, by which it is divided.
    Otherwise that level finds glitches in any noise, and the merger rate is low."""
    shared_below: float = 10.0
    """At levels below this, the rates are smooth in mass, with five nodes. Gaussian noise has many
    such peaks, and a rate for each class would take their chance excesses for glitches."""
    prior_glitches: float = 0.02
    prior_segments: float = 200.0
    """The prior on each kind's rate: so many glitches in so many segments. The first keeps a kind
    that was never seen possible, and so caps the evidence of one loud merger."""
    similar_glitches: float = 0.1
    """Up to so many more are expected of a kind whose neighbours in mass and SNR were seen. Loud
    glitches are few, so otherwise each would be the first of its kind. One excites several kinds,
    so a whole glitch more of each would overstate G, and put the rate low."""
    prior_weight: float = 0.5
    """Those two numbers are first guesses, each worth so many glitches, as in Jeffreys's prior.
    Each is then scaled to the glitches that it does explain. With infinity they stay as they are.
    At the real rate they then expect more glitches than there are mergers, whose rate is low."""
    sureness: float = 2.0
    """Each neighbour counts as its probability of being any glitch, to this power. With 0, Gaussian
    noise is taken for hints of glitches, and a run of hours finds a rate that is too low."""
    folds: int = 8
    """A segment is judged by rates that were fitted to the other folds. Otherwise a merger that is
    loud in one detector pays for a kind of glitch of its own, and the rate is low."""
    rounds: int = 20
    """Of expectation-maximisation, which take the rates from the joint fit to each fold's own."""
    typical_x: float = 20.0
    """The x of the mergers that carry the evidence. One must outshine a glitch of its segment, and
    kappa is the fraction that do. Infinity makes kappa 1, which puts the rate low."""
    glitch_epoch: int = 2**16
    """The most segments that share their rates: three days, over which detectors change. A run's
    epochs are shorter, so each has one set of rates."""
    most_excess: float = 3.0
    """The network's x is at most the sum of its detectors'. The spectra hold means of terms, which
    lie 1 to 3 below their peaks. A larger excess is a peak just outside the segment, in spectra
    made without `covers_edges`, so that segment counts for nothing."""

    # Samplers, population samples and evidence.nc.
    kept_segments: int = 20_000
    """How many segments `evidence` keeps one by one."""

    def __post_init__(self) -> None:
        # As plain numbers of the defaults' types, which can be hashed and recorded.
        for name, annotation in self.__annotations__.items():
            value, usual = getattr(self, name), getattr(DSISettings, name)
            several, kind = isinstance(usual, tuple), int if "int" in str(annotation) else float
            for each in value if several and np.ndim(value) else [value]:
                if each != np.inf or kind is int:
                    check_number(name, each, 0, positive=name in _POSITIVE, whole=kind is int)
            if several and np.size(value) < 2:
                raise InputError(f"{name} needs two numbers or more, not {value!r}")
            plain = tuple(map(kind, value)) if several else type(usual)(value)
            object.__setattr__(self, name, plain)
        check_number("faint_fraction", self.faint_fraction, 0, 1)
        check_number("single_margin", self.single_margin, 0, self.lowest_threshold - 1)

    @property
    def changed(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        usual = asdict(DSISettings())
        return {name: value for name, value in asdict(self).items() if value != usual[name]}

    @property
    def attrs(self) -> dict[str, Any]:
        """What spectra and results record of those."""
        return {"dsi_settings": self.changed} if self.changed else {}

    @classmethod
    def for_search(cls, spectra: xr.Dataset, given: "DSISettings | None") -> "DSISettings":
        """Return the `given` settings, with those of the filters that `spectra` were made with."""
        made = cls(**recorded(spectra.attrs, "dsi_settings", {}))
        if given is None:
            return made
        names = [each.name for each in fields(cls)]
        of_filters = {name: getattr(made, name) for name in names[: names.index("fit_gain")]}
        for name, value in given.changed.items():
            if value != of_filters.get(name, value):
                raise InputError(
                    f"{name} shapes the matched filters, which were summed when "
                    f"{source_of(spectra)} was made: only compute_spectra can change it"
                )
        return replace(given, **of_filters)

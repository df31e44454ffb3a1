"""The ``forecast`` command."""

import json
import math
from typing import Annotated

import typer

from gwpopcorn.cli import options, printing
from gwpopcorn.cli.config import Config, merged

_PLAIN = (
    "merger_rate duty_cycle omega_burst alpha spectrum resolved_snr threshold colocated "
    "segment_duration f_low f_high coarse_grain"
)


def forecast(
    context: typer.Context,
    detectors: Annotated[
        str | None,
        typer.Option(help="Such as H1,L1,V1 or ET.", show_default="those of --noise, or H1,L1"),
    ] = None,
    noise: Annotated[
        list[str] | None,
        typer.Option(help="A curve's name or file, or H1=CURVE.", show_default="each one's own"),
    ] = None,
    population: options.Population = None,
    merger_rate: Annotated[
        float | None, typer.Option(help="For mergers, in 1/Gpc^3/yr.", show_default="20")
    ] = None,
    duty_cycle: Annotated[
        float | None, typer.Option(help="Share of segments with a burst.")
    ] = None,
    omega_burst: Annotated[
        float | None, typer.Option(help="A burst's mean Omega at 25 Hz.")
    ] = None,
    omega_max: options.OmegaMax = None,
    alpha: options.Alpha = None,
    spectrum: options.Spectrum = None,
    resolved_snr: Annotated[
        float | None, typer.Option(help="Set aside the mergers above this observed SNR.")
    ] = None,
    prior: options.Priors = None,
    threshold: Annotated[float, typer.Option(help="The ln B of a detection.")] = 12.5,
    colocated: Annotated[bool, typer.Option("--colocated", help="As in the paper.")] = False,
    segment_duration: Annotated[float, typer.Option(help="In s.")] = 4,
    f_low: Annotated[float, typer.Option(help="Bottom of the band, in Hz.")] = 20,
    f_high: Annotated[float, typer.Option(help="Top of the band, in Hz.")] = 256,
    coarse_grain: Annotated[int, typer.Option(help="Fourier bins averaged in each bin.")] = 16,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object only.")] = False,
    config: Config = None,
) -> None:
    """Forecast how long each search needs to detect a population: by default, the real mergers."""
    import gwpopcorn as gp

    named = options.assignments("--noise", [x for x in noise or () if "=" in x])
    named = {name.upper(): curve for name, curve in named.items()}
    shared = next((x for x in noise or () if "=" not in x), None)
    names = detectors.upper().split(",") if detectors else list(named)
    names = names if detectors or len(names) > 1 or names == ["ET"] else ["H1", "L1"]
    settings = {name: context.params[name] for name in _PLAIN.split()}
    if merger_rate is None and duty_cycle is None:
        settings["merger_rate"] = 20
    if population is None and omega_burst is not None and omega_max is None:
        population = "uniform"
    table = gp.forecast(
        dict.fromkeys(names, shared) | named,
        options.population(population, omega_max),
        priors=options.priors(merged(context, "prior")),
        **settings,
    )
    if as_json:
        rows = table.to_dict("index")
        finite = {
            m: {k: x if math.isfinite(x) else None for k, x in row.items()}
            for m, row in rows.items()
        }
        print(json.dumps(finite, indent=2))
    else:
        printing.print_forecast(table, threshold)

"""Settings from a TOML file, or from an earlier output, beneath the command line's own."""

import json
import tomllib
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.errors import InputError, check_choice

ATTRIBUTE = "command_settings"

_LARGEST = 2**20  # bytes
# How a run is carried out and shown, which does not change its answer.
_NOT_RECORDED = ("config", "output", "plot", "as_json", "workers", "scheduler", "checkpoint")
_ALIASES = {"priors": "prior", "channels": "channel"}


def _read(path: Path) -> dict[str, Any]:
    from gwpopcorn.io.files import check_readable
    from gwpopcorn.io.netcdf import is_gwpopcorn_file, load
    from gwpopcorn.io.tables import read_text

    if is_gwpopcorn_file(path := check_readable(path)):
        if (text := load(path).attrs.get(ATTRIBUTE)) is None:
            raise InputError(f"{path} was not made by a command, so holds no settings for one")
    elif path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is larger than the limit for settings, {_LARGEST} bytes")
    else:
        text = read_text(path).content
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _as_flag(value: Any) -> str:
    """Write a value as it would follow a flag."""
    if isinstance(value, list):
        return "/".join(map(_as_flag, value))  # an interval
    if isinstance(value, date):
        return value.isoformat()
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _entries(name: str, value: Any) -> list[str]:
    """Write a value as the entries of a flag that may be repeated."""
    if not isinstance(value, dict):
        several = isinstance(value, list) and all(isinstance(each, str | list) for each in value)
        return [_as_flag(each) for each in (value if several else [value])]
    if name in ("keep", "veto", "gates"):
        return [f"{key}={entry}" for key, each in value.items() for entry in _entries(name, each)]
    return [
        f"{key}={x if isinstance(x, str) else json.dumps(x, default=str)}"
        for key, x in value.items()
    ]


def _apply(context: typer.Context, path: Path | None) -> Path | None:
    if path is None:
        return None
    settings = _read(path)
    commands = list(getattr(context.find_root().command, "commands", ()))
    # One file may serve several commands, each with a table of its own.
    tables = {key: settings.pop(key) for key in commands if isinstance(settings.get(key), dict)}
    parameters = {
        flag.lstrip("-").replace("-", "_").lower(): parameter
        for parameter in context.command.params
        for flag in parameter.opts
        if len(flag) > 2 and parameter.name != "config"
    }
    defaults: dict[str, Any] = {}
    for key, value in (settings | tables.get(context.info_name or "", {})).items():
        name = _ALIASES.get(key, key.replace("-", "_"))
        try:
            check_choice(f"setting of {context.info_name}", name, parameters)
            parameter = parameters[name]
            if parameter.multiple or parameter.nargs == -1:
                value = _entries(name, value)
            elif isinstance(value, list | dict):
                raise InputError(f"{key} takes one value")
            else:
                value = _as_flag(value)
            parameter.process_value(context, value)
        except (InputError, typer.BadParameter) as error:
            reason = error if isinstance(error, InputError) else f"{key}: {error}"
            raise InputError(f"{path}: {reason}") from error
        defaults[str(parameter.name)] = value
    context.default_map = defaults
    return path


Config = Annotated[
    Path | None,
    typer.Option(
        callback=_apply,
        is_eager=True,
        help="Take settings from this TOML file, or repeat this earlier output. Flags override it.",
    ),
]


def merged(context: typer.Context, name: str) -> list[str]:
    """Return a flag's NAME=VALUE entries after the file's, so that each overrides only its own."""
    entries = [*(context.default_map or {}).get(name, ()), *(context.params[name] or ())]
    return list({entry.partition("=")[0]: entry for entry in entries}.values())


def record(context: typer.Context, dataset: Any, **overrides: Any) -> Any:
    """Return `dataset` with the attribute, in TOML, from which ``--config`` repeats this run."""
    flags = {each.name: max(each.opts, key=len).lstrip("-") for each in context.command.params}
    lines = [
        f"{flags[name].replace('-', '_')} = {json.dumps(value, default=str, ensure_ascii=False)}"
        for name, value in sorted((context.params | overrides).items())
        if name not in _NOT_RECORDED and value not in (None, (), [])
    ]
    # The settings of the commands that made its input stay, each in its own table.
    earlier = dataset.attrs.get(ATTRIBUTE, "")
    return dataset.assign_attrs(
        {ATTRIBUTE: earlier + "\n".join([f"[{context.info_name}]", *lines, ""])}
    )

"""Settings from a TOML file, or from an earlier output, beneath the command line's own."""

import difflib
import json
import tomllib
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpopcorn.core.errors import InputError, check_choice, warn

ATTRIBUTE = "command_settings"
UNSET: tuple[Any, ...] = (None, (), [])
"""What a flag holds if it was not given."""

_LARGEST = 2**20  # bytes
# How a run is carried out and shown, which does not change its answer.
_NOT_RECORDED = (
    "config",
    "output",
    "plot",
    "as_json",
    "dry_run",
    "workers",
    "scheduler",
    "checkpoint",
)
_ALIASES = {"priors": "prior", "channels": "channel"}
_ASSIGNMENTS = {"prior", "option"}  # flags whose NAME=VALUE entries override each other singly
_OTHER_TABLES = "gwpopcorn.other_tables"  # the key in a context's `meta`


def _read(path: Path) -> dict[str, Any]:
    from gwpopcorn.io.files import check_readable
    from gwpopcorn.io.netcdf import is_gwpopcorn_file, load
    from gwpopcorn.io.text import read_text

    path = check_readable(path)
    if is_gwpopcorn_file(path):
        text = load(path).attrs.get(ATTRIBUTE)
        if text is None:
            raise InputError(f"{path} was not made by a command, so holds no settings for one")
    elif path.stat().st_size > _LARGEST:
        raise InputError(f"{path} is larger than the limit for settings, {_LARGEST} bytes")
    else:
        text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _flag_name(key: str) -> str:
    """Return the name of the flag that a key of a file stands for."""
    return _ALIASES.get(key, key.replace("-", "_"))


def _commands(context: typer.Context) -> dict[str, Any]:
    return getattr(context.find_root().command, "commands", {})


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


def _parameters(context: typer.Context) -> dict[str, Any]:
    """Return the command's parameters, by their keys in a file."""
    return {
        flag.lstrip("-").replace("-", "_").lower(): parameter
        for parameter in context.command.params
        for flag in parameter.opts
        if len(flag) > 2 and parameter.name != "config"
    }


def _as_defaults(context: typer.Context, table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    """Check a table against the command's parameters, and return it as their defaults."""
    parameters = _parameters(context)
    defaults: dict[str, Any] = {}
    for key, value in table.items():
        name = _flag_name(key)
        try:
            check_choice(f"setting of {context.info_name}", name, parameters)
            parameter = parameters[name]
            if parameter.name in defaults:
                raise InputError(f"{key} is given twice, in different spellings")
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
    return defaults


def _apply(context: typer.Context, path: Path | None) -> Path | None:
    if path is None:
        return None
    settings = _read(path)
    commands = _commands(context)
    # One file may serve several commands, each with a table of its own.
    tables = {key: settings.pop(key) for key in commands if isinstance(settings.get(key), dict)}
    for key in settings.keys() - _parameters(context).keys():
        near = difflib.get_close_matches(key.lower(), commands, n=1)
        if near and isinstance(settings[key], dict):
            raise InputError(f"{path}: unknown table [{key}]. Did you mean [{near[0]}]?")
    general = _as_defaults(context, settings, path)
    specific = _as_defaults(context, tables.pop(context.info_name or "", {}), path)
    for name in general.keys() & specific.keys() & _ASSIGNMENTS:
        specific[name] = general[name] + specific[name]
    context.default_map = general | specific
    context.meta[_OTHER_TABLES] = path, tables
    return path


def _values(
    context: typer.Context, table: Mapping[str, Any], path: Path, names: Sequence[str]
) -> dict[str, Any]:
    """Return those of the flags `names` that another command's table sets, as parsed values."""
    # A key that neither command knows is a slip, which must not pass for the other's own.
    commands = _commands(context).values()
    flags = {flag.lstrip("-") for each in commands for p in each.params for flag in p.opts}
    others = {flag.replace("-", "_") for flag in flags} - set(names)
    table = {k: v for k, v in table.items() if _flag_name(k) not in others}
    parameters = {parameter.name: parameter for parameter in context.command.params}
    return {
        name: parameters[name].process_value(context, value)
        for name, value in _as_defaults(context, table, path).items()
    }


def _made_with(path: Path) -> dict[str, Any]:
    """Return the table of the ``spectra`` command that made a file, if one did."""
    from gwpopcorn.io.netcdf import load_lazily

    return dict(tomllib.loads(load_lazily(path).attrs.get(ATTRIBUTE, "")).get("spectra", {}))


def share_strain_flags(context: typer.Context, names: Sequence[str], inputs: list[Path]) -> None:
    """Heed the flags `names`, which apply to strain, in the file's table for the other command.

    ``search`` on strain makes spectra, so it takes them from ``[spectra]``, beneath its own. Where
    they cannot act, there is a warning. `inputs` are the command's files.
    """
    path, tables = context.meta.get(_OTHER_TABLES, (None, {}))
    other = "spectra" if context.info_name == "search" else "search"
    if other not in tables:
        return
    values = _values(context, tables[other], path, names)
    unset = {name: x for name, x in values.items() if context.params[name] in UNSET}
    if other == "search":
        if unset:
            warn(f"{path}: spectra does not read {', '.join(unset)} in [search]: use [spectra]")
        return

    from gwpopcorn.io.netcdf import is_gwpopcorn_file

    saved = [file for file in inputs if is_gwpopcorn_file(file)]
    if not saved:
        context.params.update(unset)
    for file in saved:
        made = _values(context, _made_with(file), file, names)
        differing = [name for name, value in values.items() if made.get(name) != value]
        if differing:
            warn(
                f"{path}: {', '.join(differing)} in [spectra] cannot act on {file}, which holds "
                "spectra with no record of that setting: search the strain instead"
            )
            return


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


def as_toml(context: typer.Context, **overrides: Any) -> str:
    """Return the table from which ``--config`` repeats this command."""
    flags = {each.name: max(each.opts, key=len).lstrip("-") for each in context.command.params}
    lines = [
        f"{flags[name].replace('-', '_')} = {json.dumps(value, default=str, ensure_ascii=False)}"
        for name, value in sorted((context.params | overrides).items())
        if name not in _NOT_RECORDED and value not in UNSET
    ]
    table = "\n".join([f"[{context.info_name}]", *lines, ""])
    # In an ASCII locale, the other letters of a file's name arrive as escaped bytes.
    return table.encode(errors="surrogateescape").decode(errors="replace")


def record(context: typer.Context, dataset: Any, **overrides: Any) -> Any:
    """Return `dataset` with that table in its attribute."""
    # The settings of the commands that made its input stay, each in its own table.
    earlier = dataset.attrs.get(ATTRIBUTE, "")
    return dataset.assign_attrs({ATTRIBUTE: earlier + as_toml(context, **overrides)})

"""Models and run settings as plain dictionaries, and those as YAML files."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import yaml

from torchfclust.checks import one_of
from torchfclust.errors import InputError
from torchfclust.interface import Model, Settings, model_named
from torchfclust.priors import PRIORS, Prior
from torchfclust.runner.settings import RunSettings

_PRIOR_NAMES = {prior: name for name, prior in PRIORS.items()}


class _Loader(yaml.SafeLoader):
    """Reads 1e-6 as a number, as YAML 1.2 does, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"{key!r} is given twice")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"),
    list("-+.0123456789"),
)


def read_config(path: Path) -> dict[str, Any]:
    """A config file's keys: "model" as `model_from_dict` takes it, and the run settings."""
    try:
        config = yaml.load(path.read_bytes(), _Loader)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {' '.join(str(error).split())}") from error
    config = {} if config is None else config
    if not isinstance(config, dict):
        raise InputError(f"{path}: a config is a list of 'setting: value' lines")
    _require_known(f"{path}:", config, ["model", *_field_names(RunSettings), "format_version"])
    if isinstance(config.get("model"), str):
        config["model"] = {"name": config["model"]}
    if not isinstance(config.get("model"), dict | None):
        raise InputError(f"{path}: model must be a name, or settings that include a name")
    return config


def model_to_dict(model: Model) -> dict[str, Any]:
    return {"name": model.name} | _plain(model)


def model_from_dict(description: dict[str, Any]) -> Model:
    """From {"name": "wavelet", "concentration": {"gamma": {"shape": 2, "rate": 2}}, ...}."""
    settings = dict(description)
    kind = model_named(settings.pop("name", None))
    return _build(kind, f"the {kind.name} model", settings, kind.options)


def require_savable(model: Model) -> None:
    """Refuse a model that a saved run would not give back as it is."""
    kind, names = type(model), _field_names(type(model))
    if others := [name for name in vars(model) if name not in names and not hasattr(kind, name)]:
        raise InputError(
            f"{kind.__name__} cannot be saved: {others[0]!r} must be a field of a "
            "@dataclass(frozen=True, kw_only=True)"
        )
    if model_named(model.name).__qualname__ != kind.__qualname__:
        raise InputError(
            f"another model is named {model.name!r}: give {kind.__name__} its own name"
        )
    for name, value in _plain(model).items():
        with suppress(yaml.YAMLError, InputError):
            read = _setting(name, yaml.load(yaml.safe_dump(value), _Loader), model.options)
            if _plain(read) == value:
                continue
        raise InputError(
            f"{kind.__name__} cannot be saved: its {name} must be a number, text that is no "
            "number, a flag, None, a tuple of those, or a prior"
        )
    model_from_dict(model_to_dict(model))


def _plain(value: Any) -> Any:
    if isinstance(value, Prior):
        return {_PRIOR_NAMES[type(value)]: asdict(value)}
    if isinstance(value, Settings):
        return {name: _plain(getattr(value, name)) for name in _field_names(type(value))}
    if isinstance(value, str):
        return str(value)  # a subclass may carry more, such as a function
    return list(map(_plain, value)) if isinstance(value, tuple | list) else value


def _build(kind: type, subject: str, given: dict[str, Any], options: Mapping[str, type]) -> Any:
    _require_known(f"{subject} has an", given, _field_names(kind))
    try:
        return kind(**{name: _setting(name, value, options) for name, value in given.items()})
    except TypeError as error:
        raise InputError(f"{subject} cannot be built from its fields: {error}") from error


def _setting(name: str, value: Any, options: Mapping[str, type]) -> Any:
    if not isinstance(value, dict):
        is_list = isinstance(value, list)
        return tuple(_setting(name, each, {}) for each in value) if is_list else value
    if name in options:
        return _build(options[name], name, value, {})
    return _prior_from_dict(name, value)


def _prior_from_dict(setting: str, description: dict[str, Any]) -> Prior:
    if len(description) != 1:
        raise InputError(f"{setting} must be a number or one prior, such as {{gamma: [2, 2]}}")
    [(name, parameters)] = description.items()
    prior = PRIORS[one_of(f"the prior of {setting}", name, PRIORS)]
    names = _field_names(prior)
    if isinstance(parameters, list) and len(parameters) == len(names):
        return prior(*parameters)
    if isinstance(parameters, dict) and set(parameters) == set(names):
        return prior(**parameters)
    raise InputError(f"the {name} prior of {setting} takes {' and '.join(names)}")


def _field_names(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def _require_known(subject: str, given: Collection[str], known: Collection[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"{subject} unknown setting {key!r}; the choices: {', '.join(known)}")

"""The config: what to learn from, how, and where to put the result."""

import math
import re
from collections.abc import Mapping
from dataclasses import Field, asdict, dataclass, field, fields, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from hqrf.core import limits
from hqrf.core.case import DataSet
from hqrf.core.channels import fat_water
from hqrf.core.classes import Classes
from hqrf.core.errors import ConfigError
from hqrf.core.settings import setting
from hqrf.core.words import comparable, suggestion
from hqrf.io.guards import replace_text
from hqrf.io.text import locate, path_text
from hqrf.methods import registry
from hqrf.study.cohorts.cases import is_manifest, read_cases
from hqrf.study.config.yaml_text import Tree, inline, read_tree

_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_SPELLINGS = {"normalization": "normalisation"}


@dataclass(frozen=True)
class ClassCode:
    """What a class is, in the terms of DICOM. What is not stated follows from its name."""

    code: str | None = setting(None, "the code's value")
    scheme: str = setting("SCT", "the coding scheme; SCT is SNOMED CT")
    meaning: str | None = setting(None, "the code in words")
    side: Literal["left", "right", "none"] | None = setting(None, "left, right or none")

    @property
    def key(self) -> tuple[str, str]:
        return self.code or "", self.scheme


@dataclass(frozen=True)
class Config:
    """A checked config with absolute paths. `None` means: derived from the data."""

    path: Path
    data: Path = field(metadata={"meaning": "a manifest, or an nnU-Net or Decathlon folder"})
    output: Path = field(metadata={"meaning": "the folder for the cache and the model"})
    channels: tuple[str, ...] | None = setting(None, "the images of a case, in order")
    method: str = setting("cascade", "cascade, or paper as published")
    classes: dict[int, str] | None = field(
        default=None, metadata={"meaning": "as in {1: liver, 2: spleen}; equal names merge"}
    )
    codes: dict[str, ClassCode] | None = field(
        default=None, metadata={"meaning": "for DICOM, as in {ren_l: {code: 64033007, side: left}}"}
    )
    ignore: int | None = setting(
        None,
        "the label value of unlabelled voxels",
        -limits.MAX_LABEL_VALUE,
        limits.MAX_LABEL_VALUE,
    )
    drawn_slices: Literal["all", "some", "spaced"] | None = setting(
        None, "all, some, or spaced: every n-th through the whole anatomy"
    )
    refine: Literal["none", "graph"] | None = setting(None, "none or graph")
    seed: int = setting(0, "the same seed gives the same model", 0, 2**32 - 1)
    jobs: int | None = setting(None, "cores to use", 1, 4096)
    spacing_mm: tuple[float, ...] | None = setting(
        None, "working voxel size along R, A, S", limits.MIN_SPACING_MM, limits.MAX_SPACING_MM
    )
    normalisation: Literal["joint", "separate"] | None = setting(
        None, "scale the channels together (joint) or apart (separate)"
    )
    bias_correction: Literal["none", "n4"] = setting("none", "none or n4")
    sections: Mapping[str, Any] = field(default_factory=dict)
    """Each method's settings, by its name."""

    @property
    def section(self) -> Any:
        """The settings of the chosen method."""
        return self.sections[self.method]

    @property
    def wants_graph(self) -> bool | None:
        return None if self.refine is None else self.refine == "graph"

    def with_section(self, section: Any) -> "Config":
        return replace(self, sections={**self.sections, self.method: section})

    def read_cases(self) -> DataSet:
        """The data set with this config's channels. A manifest's default is fat and water."""
        dataset = read_cases(self.data, self.channels)
        if self.channels is None and is_manifest(self.data) and not fat_water(dataset.channels):
            found = ", ".join(dataset.channels)
            raise ConfigError(
                f"{self.data} has no 'fat' and 'water' columns, which are the default channels. "
                f"Its columns of images are: {found or 'none'}. List those to use in {self.path}, "
                f"as in 'channels: [{found or 't1'}]'."
            )
        return dataset


def default_output(path: Path) -> Path:
    """Where the config at `path` puts its results unless it says otherwise."""
    return path.parent / "runs" / path.stem


def new_config(path: Path, data: Path, output: Path, **keys: Any) -> Config:
    """A config with these top-level `keys`, and every method's defaults."""
    sections = {name: kind() for name, kind in registry.sections().items()}
    return Config(path, data, output, **keys, sections=sections)


def read_config(path: str | Path) -> Config:
    """Read and check a config. Relative paths start at its folder."""
    path = Path(path).absolute()
    tree, methods = read_tree(path), registry.sections()
    try:
        if not isinstance(tree, dict):
            raise ConfigError("expected keys with values, such as 'data: cases.csv'.")
        values = _parse_section(Config, tree, "", path.parent)
        values["sections"] = {name: values.pop(name, kind()) for name, kind in methods.items()}
        if "data" not in values:
            raise ConfigError("the key 'data' is missing. Add a line such as 'data: cases.csv'.")
        if len(values.get("spacing_mm") or ()) == 1:
            values["spacing_mm"] *= 3
        config = Config(path, **{"output": default_output(path), **values})
        _check_top_level(config)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    return config


def write_config(path: Path, config: Config) -> None:
    """Write a config with each key explained. Keys at their defaults are commented out.

    Another config under that name may hold a user's edits, and is set aside.
    """
    lines = _explained_lines(config, path.parent, "")
    for name, section in config.sections.items():
        lines += ["", f"{name}:", *_explained_lines(section, path.parent, "  ")]
    replace_text(path, "\n".join(lines) + "\n")


def _keys(section: Any) -> dict[str, Field[Any]]:
    return {key.name: key for key in fields(section) if "meaning" in key.metadata}


def _explained_lines(section: Any, folder: Path, indent: str) -> list[str]:
    lines = []
    for name, key in _keys(section).items():
        value = getattr(section, name)
        if name == "codes" and value:
            value = {one: asdict(code) for one, code in value.items()}
        text = inline(path_text(value, folder) if isinstance(value, Path) else value)
        shown = value != key.default or name == "method"
        line = f"{indent}{'' if shown else '# '}{name}: {'auto' if value is None else text}"
        lines.append(f"{line:<34}  # {key.metadata['meaning']}")
    return lines


def _parse_section(kind: type, tree: dict[str, Tree], prefix: str, folder: Path) -> dict[str, Any]:
    """The values that `tree` gives for the fields of a dataclass, checked against their types."""
    keys, hints = _keys(kind), get_type_hints(kind)
    sections = registry.sections() if kind is Config else {}
    hints["method"] = Literal[registry.NAMES]
    values: dict[str, Any] = {}
    for given, node in tree.items():
        name = _SPELLINGS.get(comparable(given), comparable(given))
        if name not in keys and name not in sections:
            advice = _advice_for_unknown_key(name, [*keys, *sections])
            raise ConfigError(f"there is no key '{prefix}{given}'. {advice}")
        if name in values:
            raise ConfigError(f"the key '{prefix}{name}' is repeated.")
        if node is None:
            continue
        if name in sections:
            if not isinstance(node, dict):
                raise _mismatch(name, node, "indented keys with values")
            section = _parse_section(sections[name], node, f"{name}.", folder)
            values[name] = sections[name](**section)
            continue
        hint, optional = _without_none(hints[name])
        unset = ("auto",) if "none" in get_args(hint) else ("auto", "none")
        if not (optional and isinstance(node, str) and comparable(node) in unset):
            values[name] = _parse_value(hint, node, prefix + name, folder)
            _check_range(values[name], keys[name], prefix + name)
    return values


def _advice_for_unknown_key(name: str, valid: list[str]) -> str:
    methods = registry.sections()
    places = [f"under '{section}:'" for section, kind in methods.items() if name in _keys(kind)]
    if name in (*_keys(Config), *methods):
        places.append("at the top level, without indent")
    return f"It belongs {' or '.join(places)}." if places else suggestion(name, valid)


def _without_none(hint: Any) -> tuple[Any, bool]:
    """The type without ``| None``, and whether it had that."""
    if get_origin(hint) in (Union, UnionType):
        return next(option for option in get_args(hint) if option is not NoneType), True
    return hint, False


def _parse_value(hint: Any, node: Tree, key: str, folder: Path) -> Any:
    if get_origin(hint) is tuple:
        item_hint = get_args(hint)[0]
        if isinstance(node, str):
            node = [part.strip() for part in node.split(",")] if item_hint is str else [node]
        if not isinstance(node, list):
            raise _mismatch(key, node, "a list in square brackets")
        return tuple(_parse_value(item_hint, item, key, folder) for item in node)
    if get_origin(hint) is dict:
        return _parse_classes(node) if key == "classes" else _parse_codes(node, folder)
    if not isinstance(node, str) or not node or not node.isprintable():
        raise _mismatch(key, node, "a single value")
    return locate(node, folder) if hint is Path else _parse_scalar(hint, node, key)


def _parse_scalar(hint: Any, text: str, key: str) -> Any:
    if get_origin(hint) is Literal:
        if comparable(text) not in get_args(hint):
            raise ConfigError(f"'{key}' cannot be '{text}'. {suggestion(text, get_args(hint))}")
        return comparable(text)
    if hint is bool:
        if comparable(text) not in _BOOLEANS:
            raise _mismatch(key, text, "true or false")
        return _BOOLEANS[comparable(text)]
    if hint is str:
        return text
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (hint is int and not number.is_integer()):
        raise _mismatch(key, text, "a whole number" if hint is int else "a number such as 0.5")
    return hint(number)


def _parse_classes(node: Tree) -> dict[int, str]:
    if not isinstance(node, dict) or not node:
        raise _mismatch("classes", node, "names by label value, as in {1: liver, 2: spleen}")
    names: dict[int, str] = {}
    for value, name in node.items():
        if not re.fullmatch(r"-?\d{1,18}", value) or not isinstance(name, str) or not name:
            raise ConfigError(
                f"'classes' has an entry '{value}'; expected a label value, a colon, a space and "
                "a name, as in {1: liver, 2: spleen}."
            )
        if names.setdefault(int(value), name) != name:
            raise ConfigError(f"'classes' names the label value {int(value)} twice.")
    return names


def _parse_codes(node: Tree, folder: Path) -> dict[str, ClassCode]:
    if not isinstance(node, dict):
        raise _mismatch("codes", node, "codes by class, as in {liver: 10200004}")
    codes = {}
    for name, own in node.items():
        keys: dict[str, Tree] = own if isinstance(own, dict) else {"code": own}
        codes[name] = code = ClassCode(**_parse_section(ClassCode, keys, f"codes.{name}.", folder))
        words = (code.code or "", code.scheme, code.meaning or "")
        if "\\" in "".join(words) or len(code.scheme) > 16 or len(words[2]) > 64:
            raise ConfigError(
                f"'codes.{name}' does not fit DICOM, which takes no backslash, a scheme of up to "
                "16 characters and a meaning of up to 64."
            )
    return codes


def _mismatch(key: str, node: Tree, expected: str) -> ConfigError:
    if not node:
        found = "empty"
    elif isinstance(node, str):
        found = repr(node[:80])
    else:
        found = "a list" if isinstance(node, list) else "a set of keys"
    return ConfigError(f"'{key}' is {found}; expected {expected}.")


def _check_range(value: Any, key: Field[Any], name: str) -> None:
    low, high = key.metadata.get("low"), key.metadata.get("high")
    for number in value if isinstance(value, tuple) else (value,):
        if low is not None and number < low:
            raise ConfigError(f"'{name}' is {number}; the least valid value is {low}.")
        if high is not None and number > high:
            raise ConfigError(f"'{name}' is {number}; the greatest valid value is {high}.")


def _check_top_level(config: Config) -> None:
    if config.channels is not None:
        if not 1 <= len(config.channels) <= limits.MAX_CHANNELS:
            raise ConfigError(f"'channels' must list 1 to {limits.MAX_CHANNELS} names.")
        if len(set(map(comparable, config.channels))) < len(config.channels):
            raise ConfigError("'channels' lists a name twice.")
    if config.spacing_mm is not None and len(config.spacing_mm) != 3:
        raise ConfigError("'spacing_mm' must be one number, or three: along R, A and S.")
    if config.classes is not None:
        if config.ignore and config.ignore in config.classes:
            raise ConfigError(f"the label value {config.ignore} is both a class and 'ignore'.")
        if len(Classes.from_names(config.classes, config.ignore).names) < 2:
            raise ConfigError("'classes' names nothing but the background.")

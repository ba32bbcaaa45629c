"""YAML as a tree of text.

YAML's own guesses turn ``1e-3`` into text, ``no`` into false and ``007`` into 7. Here every scalar
stays text until the key that holds it says what it is.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from hqrf.core.errors import ConfigError, DataError
from hqrf.core.limits import MAX_CONFIG_BYTES, MAX_NESTING
from hqrf.core.words import tidy
from hqrf.io.text import read_text

Tree = str | list["Tree"] | dict[str, "Tree"] | None

_NULL = ("", "~", "null", "Null", "NULL")


def read_tree(path: Path) -> Tree:
    """The one document of a YAML file. An alias shares its anchor's value and is never expanded."""
    try:
        text = read_text(path, MAX_CONFIG_BYTES).replace("\xa0", " ")
        documents = _Builder(yaml.parse(text, yaml.BaseLoader), path).documents()
    except DataError as error:
        raise ConfigError(str(error)) from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem = str(error.problem)
        hint = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        hint = " Write a path with backslashes without quotes." if "escape" in problem else hint
        raise ConfigError(f"{path}{line} is not valid YAML: {problem}.{hint}") from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise ConfigError(f"{path} is not valid YAML: {str(error).splitlines()[0]}.") from None
    if len(documents) > 1:
        raise ConfigError(f"{path} holds {len(documents)} YAML documents; expected one.")
    return documents[0] if documents else None


def inline(value: Any) -> str:
    """A value as one line of YAML."""
    text = yaml.safe_dump(
        [value], default_flow_style=True, allow_unicode=True, sort_keys=False, width=float("inf")
    )
    return text.strip()[1:-1]


class _Builder:
    def __init__(self, events: Iterator[Any], path: Path) -> None:
        self._events = events
        self._path = path
        self._anchors: dict[str, Tree] = {}

    def documents(self) -> list[Tree]:
        starts = (event for event in self._events if isinstance(event, yaml.NodeEvent))
        trees = [self._node(event, 0) for event in starts]
        return [tree for tree in trees if tree is not None]

    def _node(self, event: Any, depth: int) -> Tree:
        node: Tree
        if depth > MAX_NESTING:
            raise self._error(event, f"nested deeper than the limit of {MAX_NESTING}")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"the alias *{event.anchor} refers to nothing above it")
            return self._anchors[event.anchor]
        if isinstance(event, yaml.ScalarEvent):
            node = None if not event.style and event.value in _NULL else tidy(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = [self._node(item, depth + 1) for item in self._items()]
        else:
            node = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _mapping(self, depth: int) -> dict[str, Tree]:
        mapping: dict[str, Tree] = {}
        for event in self._items():
            key = self._node(event, depth)
            if not isinstance(key, str):
                raise self._error(event, "a key must be a word")
            if key in mapping:
                raise self._error(event, f"the key '{key}' is repeated")
            mapping[key] = self._node(next(self._events), depth)
        return mapping

    def _items(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _error(self, event: Any, problem: str) -> ConfigError:
        return ConfigError(f"{self._path}, line {event.start_mark.line + 1}: {problem}.")

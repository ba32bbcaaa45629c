"""YAML as a tree of text.

YAML's own guesses turn ``1e-3`` into text, ``no`` into false and ``007`` into 7. Here every scalar
stays text until the key that holds it says what it is.
"""

from pathlib import Path
from typing import Any

import yaml

from hqrf.core.errors import ConfigError, InputError
from hqrf.core.limits import MAX_CONFIG_BYTES, MAX_NESTING
from hqrf.core.words import tidy
from hqrf.io.text import read_text

Tree = str | list["Tree"] | dict[str, "Tree"] | None

_NULL = ("", "~", "null", "Null", "NULL")


class _TextLoader(yaml.BaseLoader):
    """Keeps every scalar as text, and refuses repeated keys and deep nesting."""

    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self._depth > MAX_NESTING:
            raise _yaml_error(f"it is nested deeper than the limit of {MAX_NESTING}", parent)
        if not self.check_event(yaml.AliasEvent):  # YAML lets an anchor be redefined; PyYAML not
            self.anchors.pop(self.peek_event().anchor, None)  # type: ignore[no-untyped-call]
        self._depth += 1
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_scalar(self, node: Any) -> Any:
        return None if not node.style and node.value in _NULL else tidy(node.value)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        mapping: dict[str, Tree] = {}
        for key_node, value_node in node.value:
            key = self.construct_object(key_node)
            if not isinstance(key, str):
                raise _yaml_error("a key must be a word", key_node)
            if key in mapping:
                raise _yaml_error(f"the key '{key}' is repeated", key_node)
            mapping[key] = self.construct_object(value_node)
        return mapping


def _yaml_error(problem: str, node: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def read_tree(path: Path) -> Tree:
    """The one document of a YAML file. An alias shares its anchor's value and is never expanded."""
    try:
        text = read_text(path, MAX_CONFIG_BYTES).replace("\xa0", " ")
        documents = [tree for tree in yaml.load_all(text, _TextLoader) if tree is not None]
    except InputError as error:
        raise ConfigError(str(error)) from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        problem, hint = str(error.problem), ""
        if "escape" in problem:
            hint = " Write a path with backslashes without quotes."
        elif "'\\t'" in problem:
            hint = " Indent with spaces, not tabs."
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

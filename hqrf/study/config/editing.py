"""Editing a config's classes, while the rest of the file stays as the user typed it."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import yaml

from hqrf.core.errors import ConfigError
from hqrf.core.limits import MAX_CONFIG_BYTES
from hqrf.core.words import comparable
from hqrf.io.atomic import writing
from hqrf.io.text import read_text_and_format
from hqrf.study.config.yaml_text import inline

_COMMENTED_OUT = re.compile(r"^# classes: auto {0,20}(?=  |$)", re.MULTILINE)


def write_classes(path: Path, classes: Mapping[int, str], removed: Iterable[int] = ()) -> None:
    """Give these label values these names, and remove some others."""
    text, text_format = read_text_and_format(path, MAX_CONFIG_BYTES)
    try:
        for value, name in classes.items():
            text = _with_class(text, value, name)
        for value in removed:
            text = _without_class(text, value)
        written = _entries(_classes_node(_compose(text)))
    except yaml.YAMLError:
        written = {}
    if {v: written[v][1].value for v in classes if v in written} != dict(classes):
        raise ConfigError(f"hqrf cannot change 'classes' as {path} spells it. Edit it yourself.")
    with writing(path.resolve()) as file:
        file.write(text_format.encode(text))


def _with_class(text: str, value: int, name: str) -> str:
    top = _compose(text)
    node = _classes_node(top)
    is_json = top.flow_style  # which is YAML too, and stays JSON
    word = json.dumps(name, ensure_ascii=False) if is_json else inline(name)
    entry = f'"{value}": {word}' if is_json else f"{value}: {word}"

    def spliced(start: int, stop: int, new: str) -> str:
        return text[:start] + new + text[stop:]

    if entries := _entries(node):
        key, last = entries.get(value) or list(entries.values())[-1]
        start, stop = last.start_mark.index, last.end_mark.index
        if value in entries:
            return text if last.value == name else spliced(start, stop, word)
        if isinstance(node, yaml.MappingNode) and node.flow_style:
            return spliced(stop, stop, f", {entry}")
        stop = f"{text}\n".index("\n", stop)
        return spliced(stop, stop, f"\n{' ' * key.start_mark.column}{entry}")
    if node is not None:  # it is "auto", or empty
        gap = "" if node.value else " "
        return spliced(node.start_mark.index, node.end_mark.index, f"{gap}{{{entry}}}")
    first = top.value[0][0].start_mark
    if is_json:
        return spliced(first.index, first.index, f'"classes": {{{entry}}}, ')
    if comment := _COMMENTED_OUT.search(text):
        return spliced(*comment.span(), f"classes: {{{entry}}}")
    return spliced(first.index, first.index, f"classes: {{{entry}}}\n{' ' * first.column}")


def _without_class(text: str, value: int) -> str:
    """Remove an entry with its comma, or with its line and that line's comment."""
    node = _classes_node(_compose(text))
    if not (isinstance(node, yaml.MappingNode) and (entry := _entries(node).get(value))):
        return text
    before, after = text[: entry[0].start_mark.index], text[entry[1].end_mark.index :]
    if not node.flow_style:
        return before.rstrip(" ") + after.partition("\n")[2]
    if after.lstrip().startswith(","):
        return before + after.lstrip()[1:].lstrip(" ")
    return before.rstrip().removesuffix(",") + after


def _compose(text: str) -> yaml.MappingNode:
    documents = yaml.compose_all(text.replace("\xa0", " "), yaml.BaseLoader)
    return next(node for node in documents if isinstance(node, yaml.MappingNode))


def _classes_node(top: yaml.MappingNode) -> yaml.Node | None:
    return next((node for key, node in top.value if comparable(key.value) == "classes"), None)


def _entries(node: yaml.Node | None) -> dict[int, tuple[yaml.Node, yaml.Node]]:
    pairs = node.value if isinstance(node, yaml.MappingNode) else ()
    return {int(key.value): (key, name) for key, name in pairs}

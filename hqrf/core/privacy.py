"""Removing paths, which may name a patient, from messages that go into shared files."""

import re

from hqrf.core.channels import word_role

_CUT = "[path]"
_ROOT = r"(?<![^\s'\"(\[=])(?:~?/|[A-Za-z]:[\\/]|\\\\)(?=\S)"
_LETTER = rf"(?:(?!{_ROOT})[^\\/\n])"
_FOLDER = rf"{_LETTER}*(?!{_ROOT})[\\/]"
_ENDING = r"(?i:\.(?:nii|gz|nrrd|nhdr|mha|mhd|z?raw|hdr|img|dcm|ima|zip|json|csv))+\b(?!\.?[\w-])"
# A file name may hold spaces. Without a known ending, it is taken to run up to one of these.
_SENTENCE = r"[:;] | (?:is|has|holds|does|was|lies|fits|needs|covers|claims|reaches|and not) "
_NAME = rf"{_LETTER}*?(?:{_ENDING}|(?={_SENTENCE}|\s*(?:{_ROOT}|$)))"
_PATH = re.compile(
    rf"{_ROOT}(?:{_FOLDER})+(?P<name>{_NAME})|(?<![^\s'\"(])[^\s'\"(]+{_ENDING}", re.MULTILINE
)
_LIBRARYS_WORDS = re.compile(r"(\bdamaged[a-z ]*)(?: \(.*\)|: .*(?=\.$))")


def without_paths(message: str) -> str:
    """Remove paths from a message, and any library's error text about a damaged file.

    A file name is kept if it is only a role, such as ``fat.nii``. Where the end of a path is
    unclear, more of the sentence is cut.

    >>> without_paths("/data/Wu Li/fat.nii lies 12 mm away from C:/Wu Li/Wu Li.nrrd. Export both.")
    '[path]/fat.nii lies 12 mm away from [path]. Export both.'
    """
    return _PATH.sub(_stand_in, _LIBRARYS_WORDS.sub(r"\1", message))


def _stand_in(path: re.Match[str]) -> str:
    name = path["name"] or ""
    role = re.sub(rf"{_ENDING}$", "", name)
    return f"{_CUT}/{name}" if word_role(role) or role == "labels" else _CUT

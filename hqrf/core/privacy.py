"""Taking what may name a patient out of a message, for the files that are passed on."""

import re

from hqrf.core.channels import word_role

_CUT = "[path]"
_ROOT = r"(?<![^\s'\"(\[=])(?:~?/|[A-Za-z]:[\\/]|\\\\)(?=\S)"
_LETTER = rf"(?:(?!{_ROOT})[^\\/\n])"
_FOLDER = rf"{_LETTER}*(?!{_ROOT})[\\/]"
_ENDING = r"(?i:\.(?:nii|gz|nrrd|nhdr|mha|mhd|z?raw|hdr|img|dcm|ima|zip|json|csv))+\b(?!\.?[\w-])"
# A name may hold spaces, so without a known ending it runs on to where the sentence is sure to.
_SENTENCE = r"[:;] | (?:is|has|holds|does|was|lies|fits|needs|covers|claims|reaches|and not) "
_NAME = rf"{_LETTER}*?(?:{_ENDING}|(?={_SENTENCE}|\s*(?:{_ROOT}|$)))"
_PATH = re.compile(
    rf"{_ROOT}(?:{_FOLDER})+(?P<name>{_NAME})|(?<![^\s'\"(])[^\s'\"(]+{_ENDING}", re.MULTILINE
)
_LIBRARYS_WORDS = re.compile(r"(\bdamaged[a-z ]*)(?: \(.*\)|: .*(?=\.$))")


def without_paths(message: str) -> str:
    """The message without paths, and without a library's account of a damaged file's content.

    A file's name stays if it is only a role. In doubt, more of the sentence is cut.

    >>> without_paths("/data/Wu Li/fat.nii lies 12 mm away from C:/Wu Li/Wu Li.nrrd. Export both.")
    '[path]/fat.nii lies 12 mm away from [path]. Export both.'
    """
    return _PATH.sub(_stand_in, _LIBRARYS_WORDS.sub(r"\1", message))


def _stand_in(path: re.Match[str]) -> str:
    name = path["name"] or ""
    role = re.sub(rf"{_ENDING}$", "", name)
    return f"{_CUT}/{name}" if word_role(role) or role == "labels" else _CUT

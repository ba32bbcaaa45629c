"""Which series is fat, water, in-phase, opposed-phase or a fat fraction, judged by its tags."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Self

from hqrf.core.channels import FAT_FRACTION, ROLES, word_role
from hqrf.core.errors import ConfigError, InputError
from hqrf.core.words import comparable, suggestion
from hqrf.importing.descriptions import Reading, are_one_acquisition, read_descriptions
from hqrf.io.images.series import Protocol, Series

SKIP = "skip"

_CYCLES_PER_MS_AND_T = 3.4e-6 * 42_577  # fat's main peak lies 3.4 ppm from water's
_NEAR_CYCLES = 0.15  # fat then has 59% of its full effect
_MAX_CYCLES = 3.2  # later, fat's other peaks have blurred the phases
_LOCALISER = re.compile(
    r"(?<![a-z])(locali[sz]er|(aa\w*)?scout|survey|loc|fastview|3.?pl(ane)?)(?![a-z])"
)
_SILENT = Reading(frozenset())
_NOT_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "I", "IMAGINARY"}
_COMPUTED = re.compile(r"MIP|MAX_IP|MIN_IP|PROJECTION IMAGE|SUB|SUBTRACT(ION|ED)?|MOSAIC")
_MAP = re.compile(r"R|REAL|B[01]|.*(MAP|STAR|FRAC(TION)?)")
_REFORMATTED = re.compile(r"MPR|REFORMATTED|COMPOSED|COMP_[A-Z]+|MOBIVIEW")
_SAYS_COMPUTED = re.compile(r"(?i)[_ ](SUB|MIP([_ ](COR|SAG|TRA))?)$")
_SAYS_REFORMATTED = re.compile(r"(?i)[_ ](COMPOSED|MPR([_ ](COR|SAG|TRA))?)$")


@dataclass(frozen=True)
class Rules:
    """The patterns of --role and --series: a series number or description, maybe after CASE/."""

    roles: tuple[tuple[str, str], ...] = ()
    """Pairs of a pattern and its role."""
    only: tuple[str, ...] = ()

    @classmethod
    def of(cls, roles: Mapping[str, str], only: Iterable[str]) -> Self:
        for role in roles.values():
            if role != SKIP and not word_role(role):
                raise ConfigError(f"there is no role '{role}'. {suggestion(role, (*ROLES, SKIP))}")
        named = ((pattern, word_role(role) or SKIP) for pattern, role in roles.items())
        return cls(tuple(named), tuple(only))

    def for_case(self, case: str, all_cases: frozenset[str]) -> "Rules":
        """The rules for one case.

        Its own `roles` take precedence over the general ones, and its own `only` replaces them.
        """

        def split(pattern: str) -> tuple[str, str]:
            name, _, rest = pattern.partition("/")
            return (comparable(name), rest) if comparable(name) in all_cases else ("", pattern)

        own = comparable(case)
        roles = [(*split(pattern), role) for pattern, role in self.roles]
        only = list(map(split, self.only))
        return Rules(
            tuple((p, role) for whose in (own, "") for name, p, role in roles if name == whose),
            tuple([p for name, p in only if name == own] or [p for name, p in only if not name]),
        )

    def role_of(self, series: Series) -> str | None:
        return next((role for pattern, role in self.roles if _matches(pattern, series)), None)

    def skips_structure(self, name: str) -> bool:
        """Whether a pattern leaves this structure out of a study's labels."""
        return any(role == SKIP and _fits(pattern, name) for pattern, role in self.roles)


class RoleConflictError(InputError):
    """A series has one role by its type or its file's name, and another by its description."""

    def __init__(self, series: Series, roles: set[str]) -> None:
        self.series, self.claims = series, " by one name and ".join(sorted(roles)) + " by another"
        super().__init__(
            f"series {series.label} is {self.claims}. Say which, as in "
            f"--role {min(roles)}={series.label}."
        )


@dataclass
class RoleAssignment:
    """A study's series: those with a role, and why each other is left out."""

    roles: dict[Series, str] = field(default_factory=dict)
    reasons: dict[Series, str] = field(default_factory=dict)
    missed: set[Series] = field(default_factory=set)
    """The skipped series that the user is warned of, such as likely Dixon images and labels."""
    stated: set[Series] = field(default_factory=set)
    """The series whose role the user gave."""
    readings: dict[str, Reading] = field(default_factory=dict)
    """What each description says."""

    def skip(self, series: Series, reason: str, *, is_missed: bool = False) -> None:
        if self.roles.pop(series, None) or is_missed:
            self.missed.add(series)
        self.reasons[series] = reason

    def with_role(self, *roles: str) -> list[Series]:
        return [series for series, role in self.roles.items() if role in roles]

    def are_one_acquisition(self, first: Series, second: Series) -> bool:
        if first.uid == second.uid or {first, second} & self.stated:
            return True
        one, other = (self.readings[s.protocol.description].acquisition for s in (first, second))
        return are_one_acquisition(one, other)


def assign_roles(study: Sequence[Series], rules: Rules, assignment: RoleAssignment) -> None:
    """Fill in `assignment`: by the rules, else by type, else by description, else by echo time."""
    typed: defaultdict[str, set[str]] = defaultdict(set)  # by description
    siblings: defaultdict[tuple[str, str], list[Series]] = defaultdict(list)
    for series in study:
        typed[series.protocol.description] |= _roles_in_type(series.protocol)
        siblings[series.uid, series.protocol.description].append(series)
    assignment.readings = read_descriptions(typed)
    unnamed = []
    for series in study:
        description = series.protocol.description
        # If images of several types share a description, it gives none of them a role.
        reading = assignment.readings[description] if len(typed[description]) < 2 else _SILENT
        stated = rules.role_of(series)
        if reason := series.problem or _reason_to_skip(series, rules, stated):
            assignment.skip(series, reason)
        elif stated:
            assignment.roles[series] = stated
            assignment.stated.add(series)
        elif role := _own_role(series, reading, siblings[series.uid, description]):
            assignment.roles[series] = role
        elif _is_signal(series.protocol):
            unnamed.append(series)
        else:
            assignment.skip(series, "is a map or a complex part, not a magnitude image")
    copies = [s for s in assignment.roles.keys() - assignment.stated if _is_reformatted(s.protocol)]
    if len(copies) < len(assignment.roles):  # there are originals too
        for series in copies:
            assignment.skip(series, "is reformatted or composed from other series")
    _assign_by_echo_time(unnamed, assignment)


def _matches(pattern: str, series: Series) -> bool:
    if re.fullmatch(r"n?\d+(\.\d+)?", pattern):
        return pattern in (series.label, series.label.partition(".")[0])
    return _fits(pattern, series.protocol.description)


def _fits(pattern: str, text: str) -> bool:
    text, pattern = comparable(text), comparable(pattern)
    return text == pattern or fnmatchcase(text, pattern)


def _reason_to_skip(series: Series, rules: Rules, stated: str | None) -> str:
    protocol = series.protocol
    if stated:
        return "is left out by --role" if stated == SKIP else ""
    if rules.only and not any(_matches(pattern, series) for pattern in rules.only):
        return "is not among --series"
    if "LOCALIZER" in protocol.types or _LOCALISER.search(protocol.description.casefold()):
        return "is a localiser"
    if _NOT_MAGNITUDE & set(protocol.types):
        return "is a phase image or a complex part, not a magnitude image"
    if _has(protocol, _COMPUTED) or _SAYS_COMPUTED.search(protocol.description):
        return "is a projection, a subtraction or a mosaic"
    return ""


def _is_reformatted(protocol: Protocol) -> bool:
    return _has(protocol, _REFORMATTED) or bool(_SAYS_REFORMATTED.search(protocol.description))


def _has(protocol: Protocol, kind: re.Pattern[str]) -> bool:
    return any(map(kind.fullmatch, protocol.types))


def _is_signal(protocol: Protocol) -> bool:
    return bool(protocol.types or protocol.echo_ms or protocol.description) and not (
        _has(protocol, _MAP) or _NOT_MAGNITUDE & set(protocol.types)
    )


def _roles_in_type(protocol: Protocol) -> set[str]:
    roles = {role for word in protocol.types if (role := word_role(word))}
    # A map may also bear the type of the image that it was made from.
    if FAT_FRACTION in roles:
        return {FAT_FRACTION}
    return set() if _has(protocol, _MAP) and not {"R", "REAL"} & set(protocol.types) else roles


def _own_role(series: Series, reading: Reading, siblings: Sequence[Series]) -> str | None:
    """The role in the image type, or else in the description if the series has one volume.

    Maps and phase images in the series are not counted.
    """
    typed = _roles_in_type(series.protocol)
    is_untyped = not any(_roles_in_type(one.protocol) for one in siblings)
    n_signals = sum(_is_signal(one.protocol) for one in siblings)
    if reading.role == FAT_FRACTION and n_signals < 2:
        return FAT_FRACTION if typed or is_untyped else None
    if not typed:
        is_described = is_untyped and _is_signal(series.protocol) and n_signals == 1
        return reading.role if is_described else None
    claims = typed | {role for role in (reading.role, reading.unconfirmed) if role}
    if len(claims) > 1:
        raise RoleConflictError(series, claims)
    return min(typed)


def _assign_by_echo_time(unnamed: Sequence[Series], assignment: RoleAssignment) -> None:
    """In each train of gradient echoes, pick the first opposed and the first in-phase echo."""
    trains: defaultdict[tuple[str, bool], list[Series]] = defaultdict(list)
    descriptions: dict[str, str] = {}  # each echo of a series may have its own
    for series in unnamed:
        description = descriptions.setdefault(series.uid, series.protocol.description)
        trains[description, series.protocol.is_spin_echo].append(series)
    is_wanted = not (assignment.with_role("inphase") and assignment.with_role("opposed"))
    for train in trains.values():
        halves = {series: _half_cycles(series.protocol) for series in train}
        opposed = min((n for n in halves.values() if n % 2), default=0)
        inphase = min((n for n in halves.values() if n and not n % 2), default=0)
        roles = {opposed: "opposed", inphase: "inphase"} if opposed and inphase else {}
        for series, count in halves.items():
            if count in roles and is_wanted:
                assignment.roles[series] = roles[count]
            elif roles:
                assignment.skip(series, "is an echo that is not needed")
            else:
                _skip_without_role(series, train, assignment)


def _skip_without_role(series: Series, train: Sequence[Series], assignment: RoleAssignment) -> None:
    reading = assignment.readings[series.protocol.description]
    if series.lost_role:
        assignment.skip(series, series.lost_role, is_missed=True)
    elif reading.unconfirmed:
        assignment.skip(series, without_partner(reading.unconfirmed), is_missed=True)
    else:  # beside fat and water, it is usually a field map or one of their source images
        is_suspect = reading.has_role_word or not assignment.with_role("fat", "water")
        is_missed = is_suspect and series.protocol.is_dixon
        assignment.skip(series, _no_role_reason(train), is_missed=is_missed)


def without_partner(role: str) -> str:
    return f"may be {role}, but has no partner; --role can confirm it"


def _half_cycles(protocol: Protocol) -> int:
    """Half cycles between fat and water at the echo; 0 if unknown or far from a whole number."""
    cycles = (protocol.echo_ms or 0) * (protocol.field_t or 0) * _CYCLES_PER_MS_AND_T
    is_near = abs(cycles - round(2 * cycles) / 2) <= _NEAR_CYCLES and cycles < _MAX_CYCLES
    return round(2 * cycles) if is_near and not protocol.is_spin_echo else 0


def _no_role_reason(train: Sequence[Series]) -> str:
    echoes = sorted({s.protocol.echo_ms for s in train if s.protocol.echo_ms})
    field_t, reason = train[0].protocol.field_t, "has no role in its type or description"
    if len(echoes) > 1:
        times = " and ".join(f"{echo:g}" for echo in echoes[:8])
        where = f"at {field_t:g} T" if field_t else "at an unknown field strength"
        reason += f", and echoes of {times} ms {where} give no opposed and in-phase pair"
    return f"{reason}; --role can give it one"

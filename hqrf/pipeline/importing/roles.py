"""Which series is fat, water, in-phase, opposed-phase or a fat fraction. Nothing is guessed."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Self

from hqrf.core.channels import FAT_FRACTION, ROLES, word_role
from hqrf.core.errors import ConfigError, DataError
from hqrf.core.words import comparable, suggestion
from hqrf.io.images.series import Protocol, Series

SKIP = "skip"

_CYCLES_PER_MS_AND_T = 3.4e-6 * 42_577  # fat's main peak lies 3.4 ppm from water's
_NEAR_CYCLES = 0.15  # fat then has 59% of its full effect
_MAX_CYCLES = 3.2  # later, fat's other peaks have blurred the phases
_WORD = re.compile(r"[^\W_]+")
_LOCALISER = re.compile(
    r"(?<![a-z])(locali[sz]er|(aa\w*)?scout|survey|loc|fastview|3.?pl(ane)?)(?![a-z])"
)
_NOT_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "I", "IMAGINARY"}
_COMPUTED = re.compile(r"MIP|MAX_IP|MIN_IP|PROJECTION IMAGE|SUB|SUBTRACT(ION|ED)?|MOSAIC")
_MAP = re.compile(r"R|REAL|B[01]|.*(MAP|STAR|FRAC(TION)?)")
_REFORMATTED = re.compile(r"MPR|REFORMATTED|COMPOSED|COMP_[A-Z]+|MOBIVIEW")


@dataclass(frozen=True)
class Rules:
    """The user's --role and --series. A pattern is a label or a description, maybe after CASE/."""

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
        """The rules for one case. Its own `roles` come first; its own `only` replaces the rest."""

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


@dataclass
class RoleAssignment:
    """A study's series: those with a role, and why each other is left out."""

    roles: dict[Series, str] = field(default_factory=dict)
    reasons: dict[Series, str] = field(default_factory=dict)
    stated: set[Series] = field(default_factory=set)
    """The series whose role the user gave."""

    def skip(self, series: Series, reason: str) -> None:
        self.roles.pop(series, None)
        self.reasons[series] = reason

    def with_role(self, *roles: str) -> list[Series]:
        return [series for series, role in self.roles.items() if role in roles]


def assign_roles(study: Sequence[Series], rules: Rules, assignment: RoleAssignment) -> None:
    """Fill in `assignment`: by the rules, else by type, else by description, else by echo time."""
    unnamed, volumes = [], Counter(series.uid for series in study if _is_signal(series.protocol))
    typed: defaultdict[str, set[str]] = defaultdict(set)
    for series in study:
        typed[series.uid] |= _roles_in_type(series.protocol)
    for series in study:
        stated = next((role for p, role in rules.roles if _matches(p, series)), None)
        if reason := series.problem or _reason_to_skip(series, rules, stated):
            assignment.skip(series, reason)
        elif stated:
            assignment.roles[series] = stated
            assignment.stated.add(series)
        elif role := _role_by_type_or_description(series, typed[series.uid], volumes[series.uid]):
            assignment.roles[series] = role
        elif _is_signal(series.protocol):
            unnamed.append(series)
        else:
            assignment.skip(series, "is a map or a complex part, not a magnitude image")
    copies = [
        s for s in assignment.roles.keys() - assignment.stated if _has(s.protocol, _REFORMATTED)
    ]
    if len(copies) < len(assignment.roles):  # there are originals too
        for series in copies:
            assignment.skip(series, "is reformatted or composed from other series")
    _assign_by_echo_time(unnamed, assignment)


def described_role(description: str) -> tuple[str | None, frozenset[str]]:
    """The role that ends a description, or starts it before a colon, and its other words.

    >>> described_role("t1_vibe_W")[0], described_role("FAT: LAVA")[0], described_role("T1 W")[0]
    ('water', 'fat', None)
    """
    head, colon, tail = description.partition(":")
    if colon and (role := word_role(head.strip())):
        return role, _words(tail)
    words = _WORD.findall(description.casefold())
    for count in (3, 2, 1):
        rest, role = words[:-count], word_role(" ".join(words[-count:]))
        before = rest[-1] if rest else ""
        is_weighting = words[-1:] == ["w"] and before in ("t1", "t2", "pd")
        if role and not is_weighting and not word_role(before) and before not in ("no", "and"):
            return role, _words(" ".join(rest))
    return None, _words(description)


def _words(text: str) -> frozenset[str]:
    return frozenset(word for word in _WORD.findall(text.casefold()) if not word.isdecimal())


def _matches(pattern: str, series: Series) -> bool:
    description = comparable(series.protocol.description)
    if re.fullmatch(r"n?\d+(\.\d+)?", pattern):
        return pattern in (series.label, series.label.partition(".")[0])
    return description == comparable(pattern) or fnmatchcase(description, comparable(pattern))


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
    return "is a projection, a subtraction or a mosaic" if _has(protocol, _COMPUTED) else ""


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


def _role_by_type_or_description(
    series: Series, series_roles: set[str], n_signals: int
) -> str | None:
    """A description covers a whole series, so it counts only if all its volumes are of one kind."""
    protocol = series.protocol
    typed, (described, _) = _roles_in_type(protocol), described_role(protocol.description)
    if described == FAT_FRACTION and len(series_roles) < 2 and n_signals < 2:
        return FAT_FRACTION if typed or not series_roles else None
    claims = typed | ({described} if described and typed and len(series_roles) == 1 else set())
    if len(claims) > 1:
        raise DataError(
            f"series {series.label} is {' by one name and '.join(sorted(claims))} by another. "
            f"Say which, as in --role {min(claims)}={series.label}."
        )
    if typed or series_roles:
        return next(iter(typed), None)
    return described if _is_signal(protocol) and n_signals == 1 else None


def _assign_by_echo_time(unnamed: Sequence[Series], assignment: RoleAssignment) -> None:
    """Among gradient echoes of one description, take the first opposed and the first in phase."""
    trains: defaultdict[tuple[str, bool], list[Series]] = defaultdict(list)
    for series in unnamed:
        trains[series.protocol.description, series.protocol.is_spin_echo].append(series)
    is_wanted = not (assignment.with_role("inphase") and assignment.with_role("opposed"))
    for train in trains.values():
        halves = {series: _half_cycles(series.protocol) for series in train}
        opposed = min((n for n in halves.values() if n % 2), default=0)
        inphase = min((n for n in halves.values() if n and not n % 2), default=0)
        roles = {opposed: "opposed", inphase: "inphase"} if opposed and inphase else {}
        for series, count in halves.items():
            if count in roles and is_wanted:
                assignment.roles[series] = roles[count]
            else:
                assignment.skip(series, "is a further echo" if roles else _no_role_reason(train))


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
        where = f"at {field_t:g} T are no" if field_t else "without a field strength show no"
        reason += f", and echoes of {times} ms {where} opposed and in-phase pair"
    return f"{reason}; --role can give it one"

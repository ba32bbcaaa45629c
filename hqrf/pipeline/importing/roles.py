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
_MOST_CYCLES = 3.2  # later, fat's other peaks have spoilt the phases
_WORD = re.compile(r"[^\W_]+")
_LOCALISER = re.compile(
    r"(?<![a-z])(locali[sz]er|(aa\w*)?scout|survey|loc|fastview|3.?pl(ane)?)(?![a-z])"
)
_NOT_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "I", "IMAGINARY"}
_COMPUTED = re.compile(r"MIP|MAX_IP|MIN_IP|PROJECTION IMAGE|SUB|SUBTRACT(ION|ED)?|MOSAIC")
_MAP = re.compile(r"R|REAL|B[01]|.*(MAP|STAR|FRAC(TION)?)")
_SECOND_HAND = re.compile(r"MPR|REFORMATTED|COMPOSED|COMP_[A-Z]+|MOBIVIEW")


@dataclass(frozen=True)
class Rules:
    """What the user has said. A pattern is a label or a description, maybe after ``CASE/``."""

    roles: tuple[tuple[str, str], ...] = ()
    """A pattern and its role."""
    only: tuple[str, ...] = ()

    @classmethod
    def of(cls, roles: Mapping[str, str], only: Iterable[str]) -> Self:
        for role in roles.values():
            if role != SKIP and not word_role(role):
                raise ConfigError(f"there is no role '{role}'. {suggestion(role, (*ROLES, SKIP))}")
        named = ((pattern, word_role(role) or SKIP) for pattern, role in roles.items())
        return cls(tuple(named), tuple(only))

    def for_case(self, case: str, all_cases: frozenset[str]) -> "Rules":
        """A case's own patterns go before, and instead of, the general ones."""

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
class Sorting:
    """A study's series: those with a role, and why each other is left out."""

    roles: dict[Series, str] = field(default_factory=dict)
    reasons: dict[Series, str] = field(default_factory=dict)
    stated: set[Series] = field(default_factory=set)
    """Those whose role the user gave."""

    def skip(self, series: Series, reason: str) -> None:
        self.roles.pop(series, None)
        self.reasons[series] = reason

    def having(self, *roles: str) -> list[Series]:
        return [series for series, role in self.roles.items() if role in roles]


def sort_series(study: Sequence[Series], rules: Rules, sorting: Sorting) -> None:
    """Fill `sorting` in: by the rules, else by type, else by description, else by echo time."""
    unnamed, volumes = [], Counter(series.uid for series in study if _is_signal(series.protocol))
    typed: defaultdict[str, set[str]] = defaultdict(set)
    for series in study:
        typed[series.uid] |= _typed(series.protocol)
    for series in study:
        stated = next((role for p, role in rules.roles if _matches(p, series)), None)
        if reason := series.fault or _unwanted(series, rules, stated):
            sorting.skip(series, reason)
        elif stated:
            sorting.roles[series] = stated
            sorting.stated.add(series)
        elif role := _own_role(series, typed[series.uid], volumes[series.uid]):
            sorting.roles[series] = role
        elif _is_signal(series.protocol):
            unnamed.append(series)
        else:
            sorting.skip(series, "is a map or a complex part, not a magnitude image")
    copies = [s for s in sorting.roles.keys() - sorting.stated if _has(s.protocol, _SECOND_HAND)]
    for series in copies if len(copies) < len(sorting.roles) else ():
        sorting.skip(series, "is reformatted or composed from other series")
    _sort_by_echo(unnamed, sorting)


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


def _unwanted(series: Series, rules: Rules, stated: str | None) -> str:
    protocol = series.protocol
    if stated:
        return "is left out by --role" * (stated == SKIP)
    if rules.only and not any(_matches(pattern, series) for pattern in rules.only):
        return "is not among --series"
    if "LOCALIZER" in protocol.types or _LOCALISER.search(protocol.description.casefold()):
        return "is a localiser"
    if _NOT_MAGNITUDE & set(protocol.types):
        return "is a phase image or a complex part, not a magnitude image"
    return "is a projection, a subtraction or a mosaic" * _has(protocol, _COMPUTED)


def _has(protocol: Protocol, kind: re.Pattern[str]) -> bool:
    return any(map(kind.fullmatch, protocol.types))


def _is_signal(protocol: Protocol) -> bool:
    return bool(protocol.types or protocol.echo_ms or protocol.description) and not (
        _has(protocol, _MAP) or _NOT_MAGNITUDE & set(protocol.types)
    )


def _typed(protocol: Protocol) -> set[str]:
    roles = {role for word in protocol.types if (role := word_role(word))}
    # A map may also bear the type of the image that it was made from.
    if FAT_FRACTION in roles:
        return {FAT_FRACTION}
    return set() if _has(protocol, _MAP) and not {"R", "REAL"} & set(protocol.types) else roles


def _own_role(series: Series, of_series: set[str], n_signals: int) -> str | None:
    """A description is the whole series', so it counts only if that is all of one kind."""
    protocol = series.protocol
    typed, (described, _) = _typed(protocol), described_role(protocol.description)
    if described == FAT_FRACTION and len(of_series) < 2 and n_signals < 2:
        return FAT_FRACTION if typed or not of_series else None
    claims = typed | ({described} if described and typed and len(of_series) == 1 else set())
    if len(claims) > 1:
        raise DataError(
            f"series {series.label} is {' by one name and '.join(sorted(claims))} by another. "
            f"Say which, as in --role {min(claims)}={series.label}."
        )
    if typed or of_series:
        return next(iter(typed), None)
    return described if _is_signal(protocol) and n_signals == 1 else None


def _sort_by_echo(unnamed: Sequence[Series], sorting: Sorting) -> None:
    """Of the gradient echoes of one description, the first opposed and the first in-phase."""
    trains: defaultdict[tuple[str, bool], list[Series]] = defaultdict(list)
    for series in unnamed:
        trains[series.protocol.description, series.protocol.is_spin_echo].append(series)
    is_wanted = not (sorting.having("inphase") and sorting.having("opposed"))
    for train in trains.values():
        halves = {series: _half_cycles(series.protocol) for series in train}
        opposed = min((n for n in halves.values() if n % 2), default=0)
        inphase = min((n for n in halves.values() if n and not n % 2), default=0)
        roles = {opposed: "opposed", inphase: "inphase"} if opposed and inphase else {}
        for series, count in halves.items():
            if count in roles and is_wanted:
                sorting.roles[series] = roles[count]
            else:
                sorting.skip(series, "is a further echo" if roles else _no_role(train))


def _half_cycles(protocol: Protocol) -> int:
    """By how many fat has left water behind at the echo; 0 if it lies between, or is unknown."""
    cycles = (protocol.echo_ms or 0) * (protocol.field_t or 0) * _CYCLES_PER_MS_AND_T
    is_near = abs(cycles - round(2 * cycles) / 2) <= _NEAR_CYCLES and cycles < _MOST_CYCLES
    return round(2 * cycles) if is_near and not protocol.is_spin_echo else 0


def _no_role(train: Sequence[Series]) -> str:
    echoes = sorted({s.protocol.echo_ms for s in train if s.protocol.echo_ms})
    field_t, reason = train[0].protocol.field_t, "has no role in its type or description"
    if len(echoes) > 1:
        times = " and ".join(f"{echo:g}" for echo in echoes[:8])
        where = f"at {field_t:g} T are no" if field_t else "without a field strength show no"
        reason += f", and echoes of {times} ms {where} opposed and in-phase pair"
    return f"{reason}; --role can give it one"

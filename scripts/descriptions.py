"""The roles that hqrf finds in the MR series descriptions of the NCI Imaging Data Commons.

Needs `pip install idc-index-data pyarrow`. The index holds no image types, echo times or grids, so
this tries the descriptions alone. With --list it prints each description, to be read.
"""

import argparse
import re
from collections import Counter, defaultdict
from importlib.metadata import version

import idc_index_data
import pyarrow.parquet
from harness import print_header, print_row

from hqrf.importing.roles import RoleAssignment, Rules, assign_roles
from hqrf.io.images.series import Protocol, Series

# Wider than hqrf's own words, so that the list shows what it misses.
SUSPECT = re.compile(
    r"(?i)(?<![a-z])(fat(?!.?s[au])|wat|[fw]|in|ip|o+p+|out|(pd)?ff)(?![a-z])|water|phase|oppos|frac"
)
OUTCOMES = (
    "Fat or water, with a partner",
    "In-phase or opposed, with a partner",
    "Fat fraction",
    "A role, without a partner",
    "No role, with a warning",
    "No role, but a word for one",
    "No role",
)


def studies() -> list[list[Series]]:
    columns = ["StudyInstanceUID", "SeriesInstanceUID", "SeriesDescription"]
    path, is_mr = idc_index_data.IDC_INDEX_PARQUET_FILEPATH, [("Modality", "=", "MR")]
    found = defaultdict(list)
    for row in pyarrow.parquet.read_table(path, columns=columns, filters=is_mr).to_pylist():
        study, uid, description = row.values()
        protocol = Protocol(description or "", types=("M",))
        found[study].append(Series(uid, str(len(found[study])), protocol, image=None))
    return list(found.values())


def outcome(series: Series, assignment: RoleAssignment) -> str:
    role = assignment.roles.get(series)
    if role is None:
        if series in assignment.missed:
            return OUTCOMES[4]
        return OUTCOMES[5 if SUSPECT.search(series.protocol.description) else 6]
    if role == "fat_fraction":
        return OUTCOMES[2]
    others = (other for other, its_role in assignment.roles.items() if its_role != role)
    if not any(assignment.are_one_acquisition(series, other) for other in others):
        return OUTCOMES[3]
    return OUTCOMES[0 if role in ("fat", "water") else 1]


def main(*, to_list: bool) -> None:
    texts, n_studies, everything = defaultdict(Counter), Counter(), studies()
    for study in everything:
        assign_roles(study, Rules(), assignment := RoleAssignment())
        for series in study:
            text = re.sub(r"\d+", "#", series.protocol.description)
            texts[outcome(series, assignment)][assignment.roles.get(series, ""), text] += 1
        n_studies.update({outcome(series, assignment) for series in study})
    n_series = sum(map(len, everything))
    print(
        f"idc-index-data {version('idc-index-data')}: {n_series:,} in {len(everything):,} studies"
    )
    print_header("Outcome", "Series", "Studies", "Distinct descriptions")
    for name in OUTCOMES:
        counts = texts[name].total(), n_studies[name], len(texts[name])
        print_row([name, *(f"{count:,}" for count in counts)])
    for name in OUTCOMES[:-1] if to_list else ():
        print(f"\n{name}")
        for (role, text), count in texts[name].most_common():
            print(f"{count:5} {role:8} {text}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--list", action="store_true")
    main(to_list=parser.parse_args().list)

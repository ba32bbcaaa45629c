"""Studies' descriptions as the NCI Imaging Data Commons lists them, and a few made up."""

import pytest

from hqrf.importing.descriptions import read_descriptions

ROLES = {"f": "fat", "w": "water", "i": "inphase", "o": "opposed", "m": "fat_fraction", "-": None}


@pytest.mark.parametrize(
    ("descriptions", "roles"),
    [
        ("ISPY2: WATER:IDEAL|ISPY2: FAT:IDEAL|ISPY2: FieldMap:IDEAL", "wf-"),
        ("ISPY2: WATER:IDEAL", "-"),
        ("WATER: Ax LAVA W/F/I/O", "w"),
        ("FAT:Medal IP OP|InPhase:Medal IP OP|OutPhase:Medal IP OP", "fio"),
        ("AX THIN IN AND OUT PHASE_in|AX THIN IN AND OUT PHASE_opp", "io"),
        ("t1_fl2d_in-opp_tra|t1_fl2d_opp-in_tra|AX IN/OUT|AX IN PHASE", "----"),
        ("t1_tfl_tra_IP TE 4.6|t1_tfl_tra_OOP TE 2.3", "io"),
        ("sIN_PHASE|sOUT_OF_PHASE", "io"),
        ("sAX T2IP|sAX T2Water", "iw"),
        ("T1 right breast FAT|AX Sen Vibrant MASK+F|Dynamic Phase H-F", "---"),
        ("Image subtraction F - G|Image subtraction G - F|F 1: 2:MIPSeries", "---"),
        ("AX T1 F/S|AX T1 Water Sat|AX T1 NO FAT", "---"),
        ("Ax T1 W|Ax T1 FAT", "--"),
        ("Ax T1 W|Ax T1 F", "wf"),
        ("T1 FAT|T1 vibe_W|T1 vibe_F", "-wf"),
        ("vibe_W|vibe_bh_F", "wf"),
        ("liver PDFF_W|liver PDFF_F|liver PDFF_FF", "wfm"),
        ("IDEAL fat fraction map|IDEAL water fraction|IDEAL water", "m-w"),
    ],
)
def test_a_word_counts_with_its_partner(descriptions, roles):
    readings = read_descriptions(dict.fromkeys(descriptions.split("|"), ()))
    assert [reading.role for reading in readings.values()] == [ROLES[role] for role in roles]

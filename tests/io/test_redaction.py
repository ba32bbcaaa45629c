import pytest

from hqrf.io.images.redaction import redact


@pytest.mark.parametrize(
    "typed",
    [
        *("Doe", "DoeJane", "JANEDOE", "JDoe", "Müller", "MUELLER", "muller"),
        *("19700102", "02.01.1970", "1970-01-02", "1/2/70", "700102", "02Jan1970", "2 March 2024"),
    ],
)
def test_names_and_dates_are_cut_out(typed):
    assert redact(f"vibe {typed}_W", "Doe-Müller^Jane", "19700102") == "vibe …_W"


@pytest.mark.parametrize(
    "description", ["t1_vibe_dixon_tra_p4_bh_320_W", "WATER: Ax 2.5 1.25mm", "prepost fat 2024"]
)
def test_other_words_and_roles_stay(description):
    assert redact(description, "Water^Rep", "19700102") == description


def test_a_name_ends_at_a_capital():
    assert redact("vibeDoe2", "Doe", "") == "vibe…2"


@pytest.mark.parametrize(
    ("name", "typed", "left"),
    [
        *(("Wu^Li", typed, "…") for typed in ("WuLi", "LIWU", "wu", "LWu")),
        ("Wu^Li", "Wu Li liver", "… … liver"),
        ("Müller^Bo", "Bo body", "… body"),
        ("Lê^An", "Le An", "… …"),
        ("Wu^Li=吴^丽", "肝脏吴丽复查", "肝脏…复查"),
        ("Ip^Man", "Ip Man", "…"),
        ("Chow^Yun Fat", "Yun Fat", "…"),
        ("T1^F", "t1", "t1"),
    ],
)
def test_short_names_are_cut_too(name, typed, left):
    assert redact(f"vibe {typed}_fat", name, "") == f"vibe {left}_fat"

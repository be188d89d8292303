"""Choosing the rows of a census by text, lists and dates; and files in legacy encodings."""

import datetime

import openpyxl
import pytest

import ibmsim
from tests.support.samples import PLANTS, changed, refusal

STAND = """x,y,r,Status,sp,in,seen,died
1,1,1,alive,oak,3,2019-05-01,NA
2,2,1,dead,ash,7,2020-06-01T14:30,2021-01-01
3,3,1,alive,elm,7,2020-06-02,2020-01-01
4,4,1,alive,NA,NA,NA,NA
"""


@pytest.fixture
def kept(model_of, tmp_path):
    """The x of each row that is kept."""

    def kept(where=None, content=STAND, file="stand.csv"):
        if content:
            (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        model = model_of(
            PLANTS, {"species.plant.initial": {"file": file} | ({"where": where} if where else {})}
        )
        kept.notes = " ".join(model.notes)
        return model.species[0].initial[0].states[:, 0].tolist()

    return kept


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ('sp in ["oak", "elm"]', [1, 3]),
        ("sp in ('oak', 'NA',)", [1, 4]),
        ('sp not in ["oak"] and x < 4', [2, 3]),
        ('not sp in ["oak"] or x == 1', [1, 2, 3, 4]),
        ("in in [3, 2*2]", [1]),
        ("in not in [3]", [2, 3]),
        ("x + 1 in [2,5]", [1, 4]),
        (f"x in [{', '.join(map(str, range(3, 900)))}]", [3, 4]),
        ('seen > "2020-06-01"', [3]),
        ('seen >= "2020-06-01"', [2, 3]),
        ('seen > "2020-06-01 12:00"', [2, 3]),
        ('"2019-05-01" < seen <= "2020-06-01"', [2]),
        ("seen < 2020-06-01", [1]),
        ('seen == "2020-06-01"', [2]),
        ('seen != "2020-06-02"', [1, 2, 4]),
        ('seen in ["2019-05-01", "2020-06-02"]', [1, 3]),
        ('died == "NA" or died > seen', [1, 2, 4]),
        ("x < 2010-06-01", [1, 2, 3, 4]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_lists_and_dates(kept, where, rows):
    assert kept(where) == rows


def test_the_dates_of_a_workbook(kept, tmp_path):
    book = openpyxl.Workbook()
    for row in [["x", "y", "r", "seen"], *([day, 1, 1, datetime.date(2020, 6, day)] for day in (1, 2, 3))]:
        book.active.append(row)
    book.save(tmp_path / "stand.xlsx")
    assert kept('seen > "2020-06-01"', None, "stand.xlsx") == [2, 3]
    assert kept('seen == "2020-06-02"', None, "stand.xlsx") == [2]


@pytest.mark.parametrize(
    ("where", "said"),
    [
        ('Status == "Alive"', "holds 'alive', which is not 'Alive'"),
        ('Status == "A"', "never holds 'A'. It holds 'alive', 'dead'"),
        ('sp in ["Oak"]', "holds 'oak'"),
        ('seen > "01/06/2020"', "not an ISO date"),
        ('seen > "2020-02-30"', "not an ISO date"),
        ('sp > "2020-02-03"', "row 2, column 'sp': 'oak' is not an ISO date"),
        ("seen > 2019", "is a date, not a number"),
        ("sp in []", "not followed by a list"),
        ('sp in "oak"', "not followed by a list"),
        ('sp in ["oak"', "not followed by a list"),
        ('sp == ["oak"]', "only after `in`"),
        ("sp in [oak]", "Put text in quotes"),
    ],
)
def test_what_is_wrong_is_named(kept, where, said):
    assert said in refusal(kept, where)


def test_a_date_with_the_year_first_may_have_slashes(kept):
    assert kept('seen > "2020-06-01"', changed(STAND, "2020-06-02", "2020/6/2")) == [3]


def test_one_stray_byte_in_utf8_is_not_passed_over(tmp_path):
    (path := tmp_path / "s.yaml").write_bytes(PLANTS.replace("Épicéas", "Hêtre").encode() + b"# \xe9\n")
    assert "UTF-8" in ibmsim.load(path).notes[0]


def test_one_date_in_another_order_is_not_dropped(kept):
    message = refusal(kept, 'seen > "2020-01-01"', changed(STAND, "2020-06-02", "02/06/2020"))
    assert "row 4, column 'seen': '02/06/2020' is not an ISO date" in message


@pytest.mark.parametrize(("others", "meant"), [(60, "DBH"), (1000, "stem_diam_1999")])
def test_the_column_that_was_meant_is_listed(kept, others, meant):
    header = ["x", "y", "r", *(f"c{i}" for i in range(others)), meant]
    assert meant in refusal(kept, "diameter > 1", f"{','.join(header)}\n{','.join('1' * len(header))}\n")


def test_stacked_censuses_are_noted(kept):
    stacked = "x,y,r,year\n" + "".join(f"{x},1,1,{year}\n" for year in (2010, 2015) for x in (5, 1, 3))
    assert len(kept(content=stacked)) == 6
    assert "3 of 6 rows repeat the position of an earlier row, as row 5 does that of row 2" in kept.notes
    assert len(kept("year == 2015", stacked)) == 3
    assert "repeat" not in kept.notes


def test_a_census_in_a_code_page_is_told_why_its_text_does_not_match(kept):
    content = "x,y,r,樹種,sp\n1,1,1,スギ,スギ\n".encode("cp932")
    assert "save it as UTF-8" in refusal(kept, '樹種 == "スギ"', content)
    assert "save it as UTF-8" in refusal(kept, 'sp == "スギ"', content)
    assert (kept(content=content), kept.notes) == ([1], "")


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp932", "成長、死亡"),
        ("cp932", "スギ"),
        ("cp932", "ソウ"),
        ("iso2022_jp", "成長"),
        ("euc_jp", "成長"),
        ("gbk", "生长"),
        ("cp949", "성장"),
        ("cp1251", "Заяц"),
    ],
)
@pytest.mark.parametrize("old", ["Épicéas", "plant", "sd"])
def test_a_scenario_in_a_legacy_encoding_is_told_to_be_saved_as_utf8(tmp_path, encoding, word, old):
    (path := tmp_path / "s.yaml").write_bytes(
        PLANTS.replace(old, word).replace("Épicéas", "a").encode(encoding)
    )
    try:
        said = " ".join(ibmsim.load(path).notes)
    except ibmsim.InputError as error:
        said = str(error)
    assert "ave it as UTF-8" in said


def test_western_text_in_its_code_page_needs_no_warning(tmp_path):
    (path := tmp_path / "s.yaml").write_bytes(
        changed(PLANTS, "Épicéas", "Größe, ação, “été”").encode("cp1252")
    )
    assert not ibmsim.load(path).notes

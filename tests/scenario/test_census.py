"""A census in the forms that people, spreadsheets, R and Python save."""

import datetime
import io
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ibmsim.errors import InputError
from ibmsim.scenario import table, workbook
from tests.support.samples import PLANTS, refusal

TREES = [[1.5, 2, 0.25], [56, 38, 1.125], [0, 10.5, 4]]
CLEAN = "x,y,r\n1.5,2,0.25\n56,38,1.125\n0,10.5,4\n"
MIXED = "x,y,r,status\n1,1,1,alive\n2,2,NA,dead\n3,3,9,dead\n4,4,2,alive\n"


@pytest.fixture
def read(model_of, tmp_path):
    def read(content, keys=None, overrides=None):
        (tmp_path / "stand.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        initial = {"file": "stand.csv", **(keys or {})}
        model = model_of(PLANTS, {"species.plant.initial": initial, **(overrides or {})})
        read.notes = " ".join(model.notes)
        return model.species[0].initial[0].states.tolist()

    return read


def book(**sheets):
    made, content = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = made.create_sheet(title)
        for row in rows:
            sheet.append(row)
    made.save(content)
    return content.getvalue()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": "espèce,x,y,r\né,1.5,2,0.25\né,56,38,1.125\né,0,10.5,4".encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons, points": CLEAN.replace(",", ";"),
    "tabs, decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": 'x,y,r\n"1,5",2,"0,25"\n56,38,"1,125"\n0,"10,5",4\n',
    "runs of spaces": "   x     y      r\n 1.5     2   0.25\n  56    38  1.125\n   0  10.5      4\n",
    "spaces after commas": CLEAN.replace(",", " , "),
    "title": "Plot 7, mapped in 2019\n\n" + CLEAN,
    "title that names the columns": "x y r of the trees\nPositions, x, y, r\n" + CLEAN,
    "title and semicolons": "Plot 7;;\n;;\n" + CLEAN.replace(",", ";"),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "capitals": CLEAN.upper(),
    "units in the header": CLEAN.replace("x,y,r", "X (m),Y [m],r (m)"),
    "units below the header": CLEAN.replace("r\n", "r\nm,m,(cm)\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "untitled remarks": "x,y,r,\n1.5,2,0.25,leaning\n56,38,1.125,\n0,10.5,4,\n",
    "short rows": "x,y,r,note\n1.5,2,0.25\n56,38,1.125,edge\n0,10.5,4\n",
    "note of two lines": 'x,y,r,note\n1.5,2,0.25,"tall,\nold"\n56,38,1.125,5" gap\n0,10.5,4,\n',
    "other order": "r,id,y,x\n0.25,#1,2,1.5\n1.125,#2,38,56\n4,#3,10.5,0\n",
    "tags first": "id,x,y,r\n#1,1.5,2,0.25\n#2,56,38,1.125\n#3,0,10.5,4\n",
    "pandas": ",x,y,r\n0,1.5,2,0.25\n1,56,38,1.125\n2,0,10.5,4\n",
    "R, saved twice": '"","X","x","y","r"\n"1",1,1.5,2,0.25\n"2",2,56,38,1.125\n"3",3,0,10.5,4\n',
    "R, write.table": '"x" "y" "r"\n"2" 1.5 2 0.25\n"5" 56 38 1.125\n"6" 0 10.5 4\n',
    "NumPy": "# x y r\n1.5e+00 2e+00 2.5e-01\n5.6e+01 3.8e+01 1.125e+00\n0e+00 1.05e+01 4e+00\n",
    "Markdown": "| x | y | r |\n|---|---|---|\n| 1.5 | 2 | 0.25 |\n| 56 | 38 | 1.125 |\n| 0 | 10.5 | 4 |\n",
    "comments": "# mapped in May\n" + CLEAN + "# end\n",
    "workbook": book(trees=[["x", "y", "r"], *TREES]),
    "workbook with a title and notes": book(
        notes=[["Mapped in May"]],
        trees=[
            ["Plot 7"],
            [],
            [None, "X", "Y", "r"],
            [None, "1,5", 2, 0.25],
            [],
            *([1, *t] for t in TREES[1:]),
        ],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_individuals(read, form):
    assert read(FORMS[form]) == TREES


def test_columns_are_formulas_of_the_file_and_the_parameters(read):
    content = "East,North,DBH (cm),pos.z,sex\n1,2,30,1,F\n"
    columns = {"x": "east + b", "y": 'North*pos.z + (sex == "F")', "r": "DBH_cm/20"}
    assert read(content, {"columns": columns}) == [[3, 3, 1.5]]
    assert read(content, {"columns": {"x": "DBH (cm)", "y": "dbh", "r": "0.5"}}) == [[30, 30, 0.5]]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,250", "2,500"], [1.25, 2.5]),
        (["1.250", "2.500"], [1.25, 2.5]),
        (["1,250", "1,000.5"], [1250, 1000.5]),
        (["1.250,5", "2,500"], [1250.5, 2.5]),
        (["1 250,5", "1'000.5"], [1250.5, 1000.5]),
        (["−1,5", "+2"], [-1.5, 2]),
    ],
)
def test_the_other_cells_settle_the_decimal_mark(read, cells, values):
    content = "x;y;r\n" + "".join(f"1;1;{cell}\n" for cell in cells)
    assert [row[2] for row in read(content, None, {"species.plant.traits.r.range": None})] == values


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (MIXED, ["row 3, column 'r'", "'NA'", 'where: r != "NA"']),
        ("Plot 7\n\nx,y,r\n1,1,1\n\n1,,1\n", ["row 6, column 'y'", "empty"]),
        ("x,y,r\n1,1,1\n57,1,1\n58,1,1\n", ["row 3, column 'x'", "57", "[0, 56]", "1 more row"]),
        ("x,y,r\n1,-1,1\n", ["row 2, column 'y'", "outside"]),
        ("x,y,r\n1,1,about 2\n", ["row 2, column 'r'", "not a number"]),
        ("x,y,r\n1,1,inf\n", ["row 2, column 'r'"]),
        ("x\ty\tr\n1\t1\t1,250\n", ["row 2, column 'r'", "thousands"]),
        ("x;y;r\n1,5;1;1.250\n", ["row 2, column 'r'", "thousands"]),
        ("x,y,r\n2,1,1\n1,5,2,3\n", ["row 3", "4 cells", "decimals with a point"]),
        ("x,y,r\n1,5,2,3\n1,7,2,3\n", ["row 2", "4 cells"]),
        ("x,y,r,\n1,5,2,3,\n", ["row 2", "4 cells"]),
        ("x y r\n1 1 1\n2 2\n", ["row 3", "2 cells"]),
        ('x,y,r,note\n1,1,1,"\n2,2,2,"\n', ["row 2", "not closed"]),
        ("id,x,y,r\na,1,1,1\nb,2,2,2\nTotal,3,3,3\n", ["row 4", "'Total'"]),
        ("x,y,r,r\n1,1,1,2\n", ["columns 3", "and 4"]),
        ("x,y,radius\n1,1,1\n", ["no column 'r'", "radius"]),
        ("1,1,1\n2,2,2\n", ["header"]),
        ("a,1,1,1\nb,2,2,2\n", ["header"]),
        ("x,y,r\nm,m,m\n1,1,1\n\nx,y,r\n2,2,2\n", ["row 5", "not a number"]),
        ("x,y,r\n", ["no rows"]),
        ("", ["empty"]),
        (book(a=[["x", "y", "r"], [1, 1, datetime.date(2020, 1, 5)]]), ["sheet 'a', row 2, column 'r'"]),
        (book(a=[["x", "y", "r"], [1, 1, "=A2"]]), ["row 2, column 'r'", "empty"]),
        (book(a=[["x"], [1]], b=[["x"], [2]]), ["`sheet:`", "'a', 'b'"]),
        (b"\xd0\xcf\x11\xe0" + bytes(100), [".xls"]),
        (FORMS["workbook"][:900], ["damaged"]),
    ],
    ids=range(26),
)
def test_a_doubtful_row_is_named_and_never_dropped(read, content, words):
    message = refusal(read, content)
    for word in ["stand.csv", *words]:
        assert word in message


@pytest.mark.parametrize(
    "where",
    [
        'status == "alive"',
        "status != 'dead'",
        "status == “alive”",
        'r != "NA" and r < 4',
        'r < 4 and r != "NA"',
        "r < 4",
        "r < 2 or x == 4",
    ],
)
def test_where_filters_rows_and_says_how_many(read, where):
    assert read(MIXED, {"where": where}) == [[1, 1, 1], [4, 4, 2]]
    assert "keeps 2 of 4 rows" in read.notes


def test_where_tells_of_rows_that_it_could_not_judge(read):
    read(MIXED, {"where": "r < 4"})
    assert "1 left out for a missing value, the first in row 3" in read.notes
    read(MIXED.replace("2,alive", "2,Alive"), {"where": 'status == "alive"'})
    assert "also holds 'Alive'" in read.notes
    assert "row 3, column 'r'" in refusal(read, MIXED.replace("NA", "1.o"), {"where": "r < 4"})
    assert "row 3, column 'r'" in refusal(read, MIXED, {"where": "r < 4 or x == 2"})
    assert "in quotes" in refusal(read, MIXED, {"where": "status == alive"})
    assert "keeps no row" in refusal(read, MIXED, {"where": "x > 50"})


def test_numbers_above_the_header_are_remarked_on(read):
    assert read("3,3,3\n" + CLEAN) == TREES
    assert "row 2 is taken as the header" in read.notes


def test_a_column_never_hides_a_parameter(read):
    assert "both a parameter and a column" in refusal(read, "x,y,b\n1,1,1\n", {"columns": {"r": "b/2"}})


def test_a_sheet_is_chosen_by_name(read):
    content = book(may=[["x", "y", "r"], [1, 1, 1]], june=[["x", "y", "r"], [2, 2, 2]])
    assert read(content, {"sheet": "june"}) == [[2, 2, 2]]
    assert "Did you mean 'june'?" in refusal(read, content, {"sheet": "jun"})


def test_rounding_does_not_push_a_row_out_of_its_range(read):
    overrides = {"species.plant.traits.r.range": [0.1, 4]}
    assert read("x,y,d\n1,1,0.3\n", {"columns": {"r": "d/3"}}, overrides) == [[1, 1, 0.1]]


@pytest.mark.parametrize(
    "content", ["tag,note\na,\nb,old\nc,\n", "Herd\n\nid;mass\n1;2,5\n2;3\n3;4\n", "id\n1\n2\n3\n"]
)
def test_a_species_without_variables_is_counted(model_of, tmp_path, content):
    (tmp_path / "herd.csv").write_text(content)
    model = model_of("{species: {cow: {initial: {file: herd.csv}}}, time: {end: 1}}")
    assert model.species[0].initial[0].states.shape == (3, 0)


def test_an_outsized_census_is_refused_with_the_limit(read, monkeypatch):
    assert "the limit is 5,000,000" in refusal(read, "x,y,r\n" + "\n" * (table.MAX_ROWS + 1000))
    assert "the limit is 2,000" in refusal(read, "x,y,r" + ",c" * table.MAX_COLUMNS + "\n1,1,1\n")
    assert "the limit is" in refusal(read, "x,y,r\n1,1," + "1" * 200_000)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_MEGABYTES", 1)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    assert "the limit is 1 MB" in refusal(read, packed.getvalue())


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from([form for form in FORMS.values() if isinstance(form, str)]), st.data())
def test_a_damaged_census_gives_states_in_range_or_a_clear_error(read, form, data):
    start = data.draw(st.integers(0, len(form)))
    stray = data.draw(st.text(',;\t "\n.#-1ex|\0é', max_size=3))
    try:
        states = read(form[:start] + stray + form[start + data.draw(st.integers(0, 3)) :])
    except InputError as error:
        assert error.place and error.remedy
    else:
        assert all(0 <= x <= 56 and 0 <= y <= 38 and 0 <= r <= 4 for x, y, r in states)

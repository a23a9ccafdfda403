import bz2
import contextlib
import csv
import gzip
import io
import lzma
import random
import warnings
import zipfile

import pytest
from readers.reading import batches, cells, copied, file, numbers

from spark_daccox import DacCoxWarning, DataError, limits


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in files.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


CLEAN = "id,days,city\n007,1.5,Zürich\n008,NA,\n009,3,Köln\n"
TABLE = {"id": ["007", "008", "009"], "days": [1.5, None, 3], "city": ["Zürich", None, "Köln"]}
ORDINARY = {
    "clean": CLEAN,
    "no last line end": CLEAN[:-1],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "dos end mark": CLEAN + "\x1a",
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in "\t;|"},
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "zip": zipped({"t.csv": CLEAN, "__MACOSX/._t.csv": "?"}),
    "parted by spaces": 'id days city\n007 1.5 Zürich\n008 NA ""\n009 3 Köln\n',
    "gzip in two members": gzip.compress(CLEAN[:9].encode()) + gzip.compress(CLEAN[9:].encode()),
    "spaces": CLEAN.replace(",", " , "),
    "spaces around quotes": CLEAN.replace(",Köln", ',  "Köln" ').replace("id,", ' "id" ,'),
    "empty rows": "\n\n" + CLEAN.replace("\n", '\n\n,,\n  \n,\n"",""\n'),
    "sep line": "sep=^\r\n" + CLEAN.replace(",", "^"),
    "title": "Heart failure cohort\n\n" + CLEAN,
    "title from a spreadsheet": "Heart failure cohort,,\nMade 2009-03-17,,\n,,\n" + CLEAN,
    "title with a comma": "Heart failure, 2009\n" + CLEAN,
    "title with a quote": '"Heart failure\n' + CLEAN,
    "title over semicolons": "Heart failure, men, adults\n" + CLEAN.replace(",", ";"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace("city,", "city"),
    "trailing delimiter in header": CLEAN.replace("city", "city,"),
    "write.csv": '"","id","days","city"\n"1",007,1.5,Zürich\n"2",008,NA,\n"3",009,3,Köln\n',
    "write.table": '"id","days","city"\n"1",007,1.5,Zürich\n"2",008,NA,\n"3",009,3,Köln\n',
}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(limits, "TEXT_PIECE_BYTES", 700)
    monkeypatch.setattr(limits, "HEAD_BYTES", 256)
    monkeypatch.setattr(limits, "HEAD_ROWS", 10)


def read(folder, content, needs=(), **how):
    return cells(file(folder, content), needs, **how)


def many_rows(n=400):
    return "id,x,note\n" + "".join(f"{at},{at % 7}.5,plain\n" for at in range(n))


@pytest.mark.parametrize("needs", [(), ["DAYS"]])
@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(tmp_path, form, needs):
    assert read(tmp_path, ORDINARY[form], needs) == TABLE


@pytest.mark.parametrize("form", ["crlf", "cr", "dos end mark", "spaces", "spaces around quotes"])
def test_the_command_copies_cells_trimmed_and_as_they_are_spelt(tmp_path, form):
    spelt = {"days": ["1.5", "NA", "3"], "city": ["Zürich", "", "Köln"]}
    assert copied(file(tmp_path, ORDINARY[form])).to_pydict() == TABLE | spelt


def test_quoted_cells(tmp_path):
    content = 'a,"b\nc"\n1,"x, ""y""\r\n\r\n,\r\nz"\n2,5\'10"\n3, "p, ""q"""\n'
    assert read(tmp_path, content) == {
        "a": [1, 2, 3],
        "b\nc": ['x, "y"\n\n,\nz', "5'10\"", 'p, "q"'],
    }


def test_a_row_that_is_empty_only_in_the_wanted_columns_is_kept(tmp_path):
    with pytest.warns(DacCoxWarning, match="empty for 1 of 2 rows"):
        assert read(tmp_path, "a,b\n1,2\n,3\n", ["a"])["a"] == [1, None]


def test_a_header_alone_is_a_table_without_rows(tmp_path):
    with pytest.raises(DataError, match="There are no rows"):
        read(tmp_path, "a,b", ["a", "b"])


def test_lists_of_codes_do_not_pass_for_columns(tmp_path):
    found = read(tmp_path, "id,codes\n1,a;b;c\n2,d;e;f\n")
    assert found == {"id": [1, 2], "codes": ["a;b;c", "d;e;f"]}


def test_unquoted_row_names_come_with_a_warning(tmp_path):
    with pytest.warns(DacCoxWarning, match="row name"):
        assert read(tmp_path, "a\tb\n1\t5\t6\n2\t7\t8\n")["a"] == [5, 7]


@pytest.mark.oldest
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("word", ["É", "€", "Zürich", "µg/L", "±", "™"])
def test_the_only_letter_beyond_ascii_may_come_late(tmp_path, encoding, word):
    content = many_rows(9000) + f"1,2,{word}\n"
    assert read(tmp_path, content.encode(encoding))["note"][-1] == word


def test_a_given_encoding(tmp_path):
    for encoding in ("cp1251", "shift_jis", "utf-16"):
        assert read(tmp_path, "a,b\n1,Омск\n".encode(encoding), encoding=encoding)["b"] == ["Омск"]
    with pytest.raises(DataError, match=r"encoding=.*klingon"):
        read(tmp_path, CLEAN, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ('a,b\n"1,234",2\n', 1234),
        ('a,b\n"1,234","2,5"\n', 1.234),
        ("a;b\n1.234;2,5\n", 1234),
        ("a;b\n1.234;2.5\n", 1.234),
        ("a;b\n1,234;2.5\n", 1234),
        ("a;b\n1.234;2\n", None),
        ("a;b;c\n1.234;2,5;428.0\n", None),
        ("a\tb\n1.234\t2,5\n", 1234),
        ("a|b\n1.234|17.03.2009\n", 1.234),
        ("a|b\n1,234|17.03.2009\n", None),
    ],
)
def test_the_decimal_mark_is_told_by_other_cells_then_the_delimiter(tmp_path, content, value):
    if value:
        assert numbers(file(tmp_path, content), "a") == [value]
    else:
        with pytest.raises(DataError, match=r"'1.234'.*decimal=.point.*comma"):
            numbers(file(tmp_path, content), "a")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        ("a,b\n1,2\n3\n4,5\n", "Line 3 .* 1 cells where 2"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 cells where 2"),
        ("a,b\n1,2,5\n2,4,5\n", "Line 2 .* 3 cells where 2"),
        ("a,b,a\n1,2,3\n", "2 columns named 'a'"),
        ('a,b\n1,"x\n2,y\n', "Line 2 .* quote"),
        ('a,b\n1,"x\n2,"y"\n', "Line 2 .* quote"),
        ('a,b\n1,"x\n2,y\n3,z"\n4,w\n', "Line 2 .* quote"),
        ('a,b,c\n1,",5\n2,",6\n', "Line 2 .* quote"),
        ("1,2\n3,4\na,b\n5,6\n", "Line 1 .* header seems to be line 3"),
        (b"a,b\n1,2\n\0\0\0\n" + b"3,4\n" * 20, "Line 3 .* zero byte"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "Line 2 .* encoding="),
        (CLEAN.encode("utf-16")[:-1], "damaged or is not text"),
        (gzip.compress(many_rows().encode(), mtime=0)[:-5], "cut short"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-8] + bytes(8), "damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "one file, and has: 'a.csv', 'b.csv'"),
        (b"PK\x03\x04...", "cut short"),
        (b"\xd0\xcf\x11\xe0...", "as a workbook.*cut short"),
        ("a,b\n1," + "x" * (5 << 20) + "\n", "Line 2 .* limit of 4 MB"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content, needs=["a", "b"])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_pieces_give_every_row_once_and_in_order(tmp_path, small_pieces, ending, encoding):
    draw = random.Random(1)
    notes = ["plain"] * 12 + ["é", 'a "b"', "one, two", "up\ndown", "w\n" * 400 + "w"]
    rows = [[str(at), draw.choice(notes if at > 100 else notes[:1])] for at in range(400)]
    written = io.StringIO()
    csv.writer(written, lineterminator="\n").writerows([["id", "note"], *rows])
    pieces = batches(file(tmp_path, written.getvalue().replace("\n", ending).encode(encoding)))
    assert len(pieces) > 10 or encoding == "utf-16"
    assert [list(row.values()) for piece in pieces for row in piece.to_pylist()] == rows


@pytest.mark.parametrize("line", ["1,2", "1,2,3,4", '1,2,"x', "1,2,\0"])
def test_a_fault_in_a_later_piece_has_its_own_line_number(tmp_path, small_pieces, line):
    content = many_rows().replace("300,6.5,plain", line).replace("\n", "\r\n")
    with pytest.raises(DataError, match="Line 302 "):
        read(tmp_path, content)


def test_a_late_cell_after_the_trailing_delimiter_is_refused(tmp_path):
    content = many_rows().replace("plain", "plain,").replace("300,6.5,plain,", "300,6,5,plain")
    with pytest.raises(DataError, match=r"Line 302 .* 4 cells where 3"):
        read(tmp_path, content, ["id"])


def test_batches_keep_to_the_limit_on_rows(tmp_path):
    sizes = [len(batch) for batch in batches(file(tmp_path, "a,b\n" + "1,2\n" * 300_000))]
    assert sizes == [150_000, 150_000]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_damaged_text_gives_data_or_a_data_error(tmp_path, small_pieces, seed):
    draw = random.Random(seed)
    forms = [*ORDINARY.values(), *[many_rows(100)] * 10]
    scraps = [b'"', b",", b"\n", b"\r", b";", b"\0", b"\xff", b"\xc3", b" ", b'""', b"\t", b""]
    outcomes = set()
    for _ in range(80):
        form = draw.choice(forms)
        content = bytearray(form.encode() if isinstance(form, str) else form)
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(content) + 1)
            scrap = draw.choice([*scraps, draw.randbytes(2)])
            content[at : at + draw.choice([0, 0, 0, 1, 3, 10_000])] = scrap
        outcome = "refused"
        with contextlib.suppress(DataError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DacCoxWarning)
            read(tmp_path, bytes(content), needs=draw.choice([(), ["id"]]))
            outcome = "read"
        outcomes.add(outcome)
    assert outcomes == {"read", "refused"}


@pytest.mark.slow
def test_stray_quotes_never_lose_a_row(tmp_path, small_pieces):
    draw = random.Random(0)
    refused = 0
    for _ in range(150):
        lines = many_rows(60).splitlines()
        field = draw.randrange(3)
        for at, form in zip(sorted(draw.sample(range(1, 61), 2)), ['"{}', '{}"'], strict=True):
            parts = lines[at].split(",")
            field = draw.choice([field, field, draw.randrange(3)])
            parts[field] = form.format(parts[field])
            lines[at] = ",".join(parts)
        try:
            assert len(read(tmp_path, "\n".join(lines))["id"]) == 60
        except DataError:
            refused += 1
    assert refused


def test_quoted_line_breaks_throughout_a_file_of_several_megabytes(tmp_path):
    note = "x" * 500 + "\n" + "y" * 500
    content = "id,size,note\n" + "".join(f'{at},5\'10","{note}"\n\u00a0,,\n' for at in range(3000))
    found = read(tmp_path, content)
    assert found["id"] == list(range(3000))
    assert set(found["note"]) == {note}


def test_a_cell_that_matches_a_mistyped_name_is_not_taken_for_the_header(tmp_path):
    with pytest.raises(DataError, match=r"no column 'death'.*columns are: .?days.?, .?outcome"):
        read(tmp_path, "days,outcome\n3,death\n", ["death"])


def test_a_piece_never_starts_at_the_last_line_of_a_quoted_cell(tmp_path, small_pieces):
    # Alone, the line `end"<tab>5` would pass for a whole record.
    lines = [f'"start\nend"\t{at}\n' if at % 7 == 6 else f"x\t{at}\n" for at in range(3000)]
    found = read(tmp_path, "note\tid\n" + "".join(lines))
    assert found["id"] == list(range(3000))


def test_a_quoted_tab_is_trimmed_in_a_tab_delimited_file(tmp_path):
    assert copied(file(tmp_path, 'a\tb\n"\tx"\t1\n'))["a"].to_pylist() == ["x"]

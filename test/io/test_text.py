import os
import tracemalloc
from contextlib import suppress

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from semidense_slam.errors import SlamError
from semidense_slam.io import text

seeded = settings(derandomize=True, deadline=None, max_examples=100, database=None)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "file.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_read_alike(saved, encoding, newline):
    content = "# Zürich\na: 1\n"
    assert text.read_text(saved(content.replace("\n", newline).encode(encoding))) == content


def test_unreadable_files_are_named_with_the_cause(saved, tmp_path):
    with pytest.raises(SlamError, match=r"absent.txt does not exist"):
        text.read_text(tmp_path / "absent.txt")
    with pytest.raises(SlamError, match="is a folder"):
        text.read_text(tmp_path)
    with pytest.raises(SlamError, match=r"file.txt is not a text file"):
        text.read_text(saved(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"))


def test_a_huge_file_is_refused_unread(saved):
    os.truncate(path := saved(""), text.MAX_TEXT_BYTES + 1)
    tracemalloc.start()
    with pytest.raises(SlamError, match="limit of 256 MiB"):
        text.read_text(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


def test_rows_leave_out_headings_comments_and_blank_lines(saved):
    rows = list(
        text.read_rows(saved('Flight A\nx,y\n\n# note\n1, 2 # why\n \n% too\n"3";"4";;\n5\t  6\n,,\n'))
    )
    assert [(row.line, row.numbers()) for row in rows] == [(5, [1, 2]), (8, [3, 4]), (9, [5, 6])]


@pytest.mark.parametrize("line", ["1,5 2,5", "1,5;2,5", "nan 1", "1e999 1", "1_000 1", "0x10 1", "1 two"])
def test_doubtful_numbers_are_refused_with_their_line(saved, line):
    with pytest.raises(SlamError, match=r"line 2: .* is not a finite number"):
        [row.numbers() for row in text.read_rows(saved(f"1 2\n{line}\n"))]


def test_an_endless_line_is_refused(saved):
    with pytest.raises(SlamError, match="line 1: over 65536 characters"):
        list(text.read_rows(saved("1 " * 40_000)))


@seeded
@given(
    st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5), max_size=5),
    st.sampled_from([" ", "  ", "\t", ",", " , ", ";", "\xa0"]),
    st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]),
)
def test_any_table_of_numbers_comes_back(saved, table, separator, form):
    content = "\n".join(separator.join(map(form.format, row)) for row in table)
    assert [row.numbers() for row in text.read_rows(saved(content))] == table


@seeded
@given(st.integers(0, 2**62 - 1))
def test_stamps_keep_every_nanosecond(stamp_ns):
    assert text.Row("f", 1, [f"{stamp_ns // 10**9}.{stamp_ns % 10**9:09d}"]).stamp_ns(10**9) == stamp_ns


def test_yaml_as_opencv_and_people_write_it(saved):
    content = "%YAML:1.0\n---\nK: !!opencv-matrix\n\trows: 1\n\tdata: [ 0., 2e-05,\t1E3, 010 ]\n"
    content += "at:\t1:30\nday: 2011-13-45\n"
    assert text.read_yaml(saved(content)) == {
        "K": {"rows": 1, "data": [0.0, 2e-05, 1000.0, 10]},
        "at": "1:30",
        "day": "2011-13-45",
    }


def test_yaml_with_a_stray_tab_and_a_comment_in_another_code_page(saved):
    assert text.read_yaml(saved("# 左カメラ\na:\n\tb: 1\n  c: 2".encode("cp932"))) == {"a": {"b": 1, "c": 2}}


def test_yaml_may_share_values_by_alias():
    assert text.parse_yaml("a: &x {f: 1, g: 2}\nb: {<<: *x, g: 3}", "f")["b"] == {"f": 1, "g": 3}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}, *a{n}]\n" for n in range(30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: .*'a' is given twice"),
        ("a: {b: 1}\na: {b: 2}", "line 2: .*'a' is given twice"),
        ("a:\n    b:\n\tc: 1", "line 3: the meaning depends on the width of a tab"),
        ("a: 1\n---\na: 2", "2 YAML documents"),
        ("a: [1, 2\nb: 3", "line 2: not valid YAML"),
        ("a: !!float x", "not valid YAML"),
        ("[" * 40 + "]" * 40, "nested deeper than the limit of 32"),
        (LAUGHS, "limit of 200000 values"),
        ("a: &a [*a]", "limit of 200000 values"),
        ("#" * (text.MAX_YAML_BYTES + 1), "limit of 4 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_ambiguous_or_oversized_yaml_is_refused(saved, content, message):
    with pytest.raises(SlamError, match=f"file.txt.*{message}"):
        text.read_yaml(saved(content))


def test_yaml_never_runs_code(tmp_path):
    with pytest.raises(SlamError, match="python/object"):
        text.parse_yaml(f"a: !!python/object/apply:os.mkdir ['{tmp_path / 'made'}']", "f")
    assert not (tmp_path / "made").exists()


words = st.text("abcxyz_", min_size=1, max_size=4)
scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**63) | st.floats(allow_nan=False) | words


@seeded
@given(st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(words, inner), max_leaves=10))
def test_any_yaml_tree_comes_back(tree):
    assert text.parse_yaml(yaml.safe_dump(tree), "f") == tree


@seeded
@given(st.binary(max_size=40) | st.text("a1:-[]{},&*!?<|>'\"#% \n\t.e", max_size=40))
def test_arbitrary_content_raises_only_slam_errors(saved, content):
    with suppress(SlamError):
        assert isinstance(text.read_yaml(saved(content)), dict | list | str | int | float | None)
    with suppress(SlamError):
        assert all(row.numbers() for row in text.read_rows(saved(content)))

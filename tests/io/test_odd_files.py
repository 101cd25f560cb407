"""Files at the edges of the reader's rules are read, or refused with their cause."""

import bz2

import pytest

import bayeswave as bw

ROWS = "".join(f"2020-01-{day:02},{day}\n" for day in range(1, 20))


def read(folder, content, **options):
    path = folder / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bw.read_series(path, **options)


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_is_read_at_every_level_of_compression(tmp_path, level):
    table = read(tmp_path, bz2.compress(f"t,v\n{ROWS}".encode(), level))
    assert table["v"].tolist() == list(range(1, 20))


def test_a_loggers_first_line_may_stand_directly_above_the_data(tmp_path):
    assert read(tmp_path, f'"TOA5","site"\n{ROWS}').iloc[:, 0].tolist() == list(range(1, 20))


def test_a_deeply_indented_number_may_stand_above_a_long_table(tmp_path):
    rows = "".join(f"{i},{i % 7}\n" for i in range(60_000))
    assert read(tmp_path, f"{' ' * 45}12\nt,v\n{rows}")["v"].tolist()[:3] == [0, 1, 2]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("t;v\n1;1.5\n2;2,5\n3;3.5", {}, r"the decimal mark '\.'"),
        ('{"columns": 5, "data": "none"}', {}, "JSON"),
        ("t,v\n01/02/2020,1\n02/02/2020,2\n", {"dayfirst": "no"}, "dayfirst must be"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, content, options, cause):
    with pytest.raises(bw.InputError, match=cause):
        read(tmp_path, content, **options)

"""Bytes to text."""

import pytest

from hmjax import InputError
from hmjax.io.formats.settings import read_toml
from hmjax.io.formats.source import Source, decoded

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
NAMES = ["cod", "År", "Año", "Gädda", "Tromsø", "Þorskur", "Kuhmo ää", "°C", "St Mary\u2019s", "€"]


def rows(count, name="cod"):
    return "".join(f"{name},{1970 + k},{12345 + 997 * k},{2500 + 31 * k}\n" for k in range(count))


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("name", NAMES)
def test_a_few_accents_come_out_right(name, encoding):
    header = "stock,year,ssb,recruits\n"
    for text in (
        f"{name},ssb\n1970,5\n",
        f"{name},ssb\n1970,55\n",  # only an even number of bytes could be UTF-16
        f"{name}\n{header}{rows(50)}",
        header + rows(30, name),
        header + rows(1500) + rows(1, name),
    ):
        code_page = "cp1252" if encoding == "cp1252" and not name.isascii() else None
        assert decoded(Source("file", text.encode(encoding))) == (text, code_page)


@pytest.mark.parametrize(
    ("title", "encoding"), [("Треска", "cp1251"), ("親魚量", "cp932"), ("Åland", "mac_roman")]
)
def test_another_code_page_keeps_its_numbers_and_is_noted(title, encoding):
    text, code_page = decoded(Source("file", f"{title}\n{rows(20)}".encode(encoding)))
    assert text.partition("\n")[2] == rows(20)
    assert code_page is not None


def test_a_stale_declaration_is_ignored():
    text = '<?xml version="1.0" encoding="ISO-8859-1"?>\n<stock>Gädda</stock>\n'
    assert decoded(Source("file", text.encode()))[0] == text


def test_utf_16_that_is_cut_short_is_refused():
    with pytest.raises(InputError, match="not text in a known encoding"):
        decoded(Source("file", rows(20).encode("utf-16")[:-1]))


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_settings_are_decoded_as_tables_are(tmp_path, encoding):
    (path := tmp_path / "stock.toml").write_bytes('name = "Gädda"\r\nages = 9\r\n'.encode(encoding))
    assert read_toml(path) == {"name": "Gädda", "ages": 9}

"""Files that are not UTF-8 are read rightly, or with a note that names what was assumed."""

import pytest

import capacity
from capacity import InputError, Link, Request, Switch
from capacity.files.encodings import decode

WORDS = {
    "cp1251": ("Windows-1251", "утро", "Москва"),
    "gbk": ("GBK", "北京", "高峰时段"),
    "cp932": ("cp932", "ゴガゴガ", "表のピーク"),  # The second byte of 表 is a backslash.
    "cp949": ("cp949", "서울", "최대 부하"),
    "cp1253": ("Windows-1253", "Αθήνα", "Πάτρα"),
}
WESTERN = [
    "Zürich",
    "créée",
    "AÇÃO",
    "Þórshöfn",
    "à",
    "Åå",
    "„Fuß“",
    "«\xa0été\xa0»",
    "½ € – 10 µs",
]


@pytest.mark.parametrize("encoding", WORDS)
def test_the_labels_of_a_rate_table(tmp_path, encoding):
    name, *labels = WORDS[encoding]
    rows = "".join(f"{label},0.1\r\n" for label in labels)
    (path := tmp_path / "rates.csv").write_bytes(f"label,a\r\n{rows}".encode(encoding))
    with pytest.warns(UserWarning, match=f'{name}.? was assumed, so line 2 has "{labels[0]}"'):
        checks = capacity.check_table(Switch([Link("a", 1)], [Request(["a"])]), path)
    assert list(checks.labels) == labels


@pytest.mark.parametrize("encoding", WORDS)
def test_the_names_of_a_switch_file(tmp_path, encoding):
    name, one, other = WORDS[encoding]
    text = f'links = {{ "{one}" = 1, "{other}" = 1 }}\n[[requests]]\nusers = "all"\n'
    (path := tmp_path / "switch.toml").write_bytes(text.encode(encoding))
    with pytest.warns(UserWarning, match=name):
        assert capacity.load(path).link_names == (one, other)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "encoding"), [("Győr", "cp1250"), ("夜间", "gbk"), ("Zürich", "mac-roman")]
)
def test_the_switchs_own_names_settle_a_tables_encoding(tmp_path, name, encoding):
    (path := tmp_path / "rates.csv").write_bytes(f"label,{name}\n{name},0.1\n".encode(encoding))
    switch = Switch([Link("a", 1)], [Request(["a"], name=name)])
    assert capacity.check_table(switch, path).labels == (name,)


@pytest.mark.parametrize("text", [*WESTERN, " ".join(WESTERN)])
def test_western_accents_stay_windows_1252(text):
    assert decode(f"label\n{text},1".encode("cp1252")).text == f"label\n{text},1"


@pytest.mark.parametrize(("word", "encoding"), [("Plzeň", "cp1250"), ("Muğla", "cp1254")])
def test_a_word_that_could_be_western_is_not_misread_in_silence(word, encoding):
    assert "Windows-1252 was assumed" in decode(word.encode(encoding)).assumption


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("name", ["Zürich", "東", "утро"])
def test_one_stray_byte_spoils_nothing_else(mark, name):
    text, assumption = decode(f"{mark}{name}\r\n".encode() + b"caf\xe9\r\n")
    assert text == f"{name}\ncafé\n"
    assert "UTF-8, but line 2 has a byte that is not" in assumption


@pytest.mark.parametrize("data", [b"\x89PNG\0\0\0\0", "é".encode("utf-16")[:-1]])
def test_what_is_not_text(data):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        decode(data)


def test_one_zero_byte_does_not_make_a_file_utf_16():
    with pytest.raises(InputError, match="line 2 has a zero byte"):
        decode(b"label,alice-bob\nnoon\0,0.25")

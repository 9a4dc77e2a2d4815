import codecs

import pytest

from hpcocp.text import decode

TEXT = "x [µm];T [°C];€;œ\r\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_each_encoding_gives_the_same_text(encoding):
    assert decode(TEXT.encode(encoding)) == TEXT


def test_big_endian_utf_16():
    assert decode(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")) == TEXT


def test_bytes_that_windows_1252_lacks_are_not_left_to_a_guess():
    assert decode(b"T \xb0C \x81") == "T °C \x81"


def test_an_empty_file_is_read_in_silence(caplog):
    assert decode(b"") == ""
    assert not caplog.records

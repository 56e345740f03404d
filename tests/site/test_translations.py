import re

from tests.support import messages

_PLACEHOLDER = re.compile(r"%(?:\(\w+\))?[\d.]*[sdfgr%]|\{\w*\}")


def test_every_string_has_chinese():
    assert messages.missing() == []


def test_no_translation_is_unused():
    assert {entry.msgid for entry in messages.entries()} - set(messages.used()) == set()


def test_translations_keep_their_placeholders():
    for entry in messages.entries():
        assert sorted(_PLACEHOLDER.findall(entry.msgid)) == sorted(
            _PLACEHOLDER.findall(entry.msgstr)
        ), entry.msgid

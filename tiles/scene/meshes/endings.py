"""Tell whether an OBJ file stops in the middle of a line. Many sound ones lack the last break."""

_TAIL_BYTES = 4096
_FEWEST_ALIKE = 2


def looks_cut(chunk: bytes) -> bool:
    *earlier, last = (line.partition(b"#")[0].split() for line in chunk[-_TAIL_BYTES:].split(b"\n"))
    if not last:
        return False
    if last[0] != b"f":
        # Nothing follows that could use it.
        return last[0] in (b"v", b"vt", b"vn", b"usemtl")
    corners = last[1:]
    if len(corners) < 3 or corners[-1].count(b"/") < corners[0].count(b"/"):
        return True
    if corners[-1].endswith(b"/") and not corners[0].endswith(b"/"):
        return True
    lengths = [len(words) for words in earlier if words[:1] == [b"f"]]
    return len(lengths) >= _FEWEST_ALIKE and len(last) < min(lengths)

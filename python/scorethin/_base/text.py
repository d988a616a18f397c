"""Users' text, made safe to show."""


def printable(text: object) -> str:
    """Text without control characters, which could break a table or command a terminal."""
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in str(text))

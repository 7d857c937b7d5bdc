"""The errors that users see, each with its SQLSTATE."""


class HappiError(Exception):
    """The library's `happi.Error`. It has a `sqlstate`, and may have a `hint` and a `detail`."""

    sqlstate = "XX000"

    def __init__(self, message: str, *, hint: str | None = None, detail: str | None = None) -> None:
        super().__init__(message)
        self.hint = hint
        self.detail = detail

    def __reduce__(self) -> tuple[object, ...]:
        """A pool of processes pickles errors, and would call a subclass with the wrong arguments."""
        return Exception.__new__, (type(self),), {"args": self.args, **vars(self)}


class HappiWarning(UserWarning):
    """The library's `happi.Warning`: a result has a caveat, such as bounds in place of an exact probability."""

    hint: str | None = None
    detail: str | None = None


class HappiNotice(HappiWarning):
    """The library's `happi.Notice`: what psql would print as a NOTICE."""


class InvalidValue(HappiError):
    sqlstate = "22023"


class Malformed(HappiError):
    sqlstate = "22P02"


class NullValue(HappiError):
    sqlstate = "22004"


class QuerySyntaxError(HappiError):
    sqlstate = "42601"


class Rejected(HappiError):
    """A user's SQL that PostgreSQL does not accept. It is asked again, so that its own error is what the user sees."""

    sqlstate = "42601"

    def __init__(self, query: str, search_path: str) -> None:
        super().__init__("PostgreSQL does not accept the query")
        self.query, self.search_path = query, search_path


class Unsupported(HappiError):
    sqlstate = "0A000"


class NeedsExtension(Unsupported):
    """What only the server's own Python can do."""

    def __init__(self, what: str, *, hint: str) -> None:
        super().__init__(f"{what} needs the extension happi", hint=hint)


class LimitExceeded(HappiError):
    sqlstate = "54000"


class OutOfMemory(HappiError):
    sqlstate = "53200"


class TooComplex(HappiError):
    sqlstate = "54001"


class WrongState(HappiError):
    sqlstate = "55000"


class WrongObject(HappiError):
    sqlstate = "42809"


class UndefinedColumn(HappiError):
    sqlstate = "42703"


class UndefinedParameter(HappiError):
    sqlstate = "42P02"


class WrongType(HappiError):
    sqlstate = "42804"


class DuplicateId(HappiError):
    sqlstate = "23505"


class InvalidFact(HappiError):
    sqlstate = "23514"


class NotPermitted(HappiError):
    sqlstate = "42501"


class SnapshotTooOld(HappiError):
    sqlstate = "40001"


class Cancelled(HappiError):
    sqlstate = "57014"


class ConnectionLost(HappiError):
    """Or never made."""

    sqlstate = "08006"


def excerpt(value: object, length: int = 60) -> str:
    """A user's value as a message shows it: quoted, short, and free of control codes."""
    text = str(value)
    return repr(text if len(text) <= length else text[:length] + "...")

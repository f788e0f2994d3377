"""The error that every refusal of bad input raises, and how failures and foreign text are put to users."""

import re

# A `Path` makes one slash of the two, and Windows turns it round.
_URL = re.compile(r"\b([a-z][a-z0-9+.-]+):[/\\]+(\S+)", re.IGNORECASE)


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""

    def __init__(self, message: str = "") -> None:
        super().__init__(without_secrets(message))


class DamageError(Exception):
    """What is wrong with a file, as a clause. The reader makes an `InputError` of it, with the file's name."""


class CancelledError(Exception):
    """Raised in a listener to stop work that is no longer wanted."""


def explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Give a smaller memory budget, or close other programs."
    if isinstance(error, InputError):
        return str(error)
    return without_secrets(f"The run failed with {type(error).__name__}: {error}")


def without_secrets(text: str) -> str:
    """With each URL in it less its name, its password and its query, where tokens are."""
    return _URL.sub(lambda found: public_url(found[0]), text)


def public_url(url: str) -> str:
    scheme, _, rest = url.partition(":")
    address = re.split("[?#]", rest)[0]
    slashes, authority, path = re.split(r"(^[/\\]*)([^/\\]*)", address, maxsplit=1)[1:]
    if "@" in rest.replace(authority, "", 1) and ":" in authority:  # the password may hold a / ? or #
        return f"{scheme}:{slashes}..."
    return f"{scheme}:{slashes}{authority.rpartition('@')[2]}{path}"


def printable(text: object) -> str:
    """Text from a file, without the control characters by which it could steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in str(text))

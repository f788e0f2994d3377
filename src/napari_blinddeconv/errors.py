"""The error that every refusal of bad input raises, and how failures and foreign text are put to users."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""


class DamageError(Exception):
    """What is wrong with a file, as a clause. The reader makes an `InputError` of it, with the file's name."""


class CancelledError(Exception):
    """Raised in a listener to stop work that is no longer wanted."""


def explained(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "There is not enough memory. Give a smaller memory budget, or close other programs."
    return str(error) if isinstance(error, InputError) else f"The run failed with {type(error).__name__}: {error}"


def printable(text: object) -> str:
    """Text from a file, without the control characters by which it could steer a terminal."""
    return "".join(character if character.isprintable() else "?" for character in str(text))

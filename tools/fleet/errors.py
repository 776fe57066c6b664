"""What a caller of the API can get wrong. Any other exception is our own fault."""


class Refusal(Exception):
    """The text is shown as it is."""

    status = 409


class NotFound(Refusal):
    status = 404


class Forbidden(Refusal):
    status = 403


class Invalid(Refusal):
    status = 422


class Unconfirmed(Refusal):
    """It would be taken with each key of `needs` set. A key's text says what that vouches for."""

    def __init__(self, needs: dict[str, str]) -> None:
        super().__init__(f"it looks like a mistake, and needs {' and '.join(needs)}")
        self.needs = needs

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

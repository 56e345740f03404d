"""A synthetic town, published through the ordinary path."""


def queue_once() -> None:
    """Queue the demo on a site that has never had data."""


def register() -> None:
    pass


def open_job() -> None:
    return None

"""Restore an image whose Gaussian blur is unknown."""


def deblur(image: object) -> None:
    raise NotImplementedError

from marco._model import Model

__all__ = ["Model"]

"""The import path that earlier releases gave to `bayeswave.wind.resource`."""

from bayeswave.wind.resource import WindResource

__all__ = ["WindResource"]

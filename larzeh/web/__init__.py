"""The public and operator views, and the HTTP API behind them."""

from larzeh.web.server import Backend, WebServer

__all__ = ["Backend", "WebServer"]

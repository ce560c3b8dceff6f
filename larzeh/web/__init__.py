"""The public and operator views, and the HTTP API behind them."""

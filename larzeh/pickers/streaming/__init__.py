"""The Picker for `stream` model files: many sensors in one batch, each with its own state."""

from larzeh.pickers.streaming.engine import StreamPicker, from_model

__all__ = ["StreamPicker", "from_model"]

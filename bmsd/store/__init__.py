"""Checkpoints and history, in SQLite or PostgreSQL. Importing the settings does not import SQLAlchemy."""

from bmsd.store.settings import HistorySettings, StoreSettings

__all__ = ["HistorySettings", "StoreSettings"]

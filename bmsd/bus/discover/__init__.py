"""Find a pack's signals in its DBC, and draft a config from them."""

from bmsd.bus.discover.draft import Draft, draft_config

__all__ = ["Draft", "draft_config"]

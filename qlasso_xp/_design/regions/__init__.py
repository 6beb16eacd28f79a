"""Settings that are described and not listed, and designs over them."""

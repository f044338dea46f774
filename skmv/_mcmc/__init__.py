"""Running chains, and what comes of them."""

"""Numbers, units, options and messages, as people write and read them."""

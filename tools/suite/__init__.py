"""A first commissioning suite, written from a site and a log of its plant."""

"""Vendors' register lists as the tags of a site file."""

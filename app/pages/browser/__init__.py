"""Charts and maps as data for the script of a page."""

"""The schemes with a fixed step."""

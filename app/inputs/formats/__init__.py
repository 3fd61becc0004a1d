"""How files spell text, dates and gridded variables."""

"""From a file to checked, frozen values. Nothing here imports DOLFINx."""

"""Code that is generated from formula trees."""

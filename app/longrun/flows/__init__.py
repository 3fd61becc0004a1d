"""A model as the long run needs it: on a point, in a steady habitat or in a seasonal one."""

"""Ways to cut the sphere into rings of pixels, and the observed part of one."""

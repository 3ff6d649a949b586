"""One file a method, the choice among them, and running them in blocks, on devices and to disk."""

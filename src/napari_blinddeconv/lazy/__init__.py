"""Arrays that are read a window at a time, and running tasks over them on threads or a cluster. Private."""

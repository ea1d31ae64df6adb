"""Arrays, compiling, threads, devices and argument checks. Nothing here knows of the method."""

"""One module for each command. The command line only calls these and prints."""

"""From a config, and the files or arrays that it names, to a Survey. Every check is here."""

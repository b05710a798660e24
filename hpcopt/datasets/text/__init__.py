"""Text formats. Compiled parsers read the ordinary lines, and leave every other line to plain Python."""

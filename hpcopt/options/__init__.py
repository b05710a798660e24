"""Every option, declared once for the flags, job files and Python."""

"""From what people type, in a spec or on the command line, to problems, methods and sizes."""

"""Views of one specimen from several sides: where each lies, how it fades, and from where it looks."""

"""One HTML page that shows which cases went wrong, and needs no other file."""

"""Tables of text and numbers, as people and programs save them."""

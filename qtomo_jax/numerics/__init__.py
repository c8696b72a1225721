"""Array tools with no physics in them. Private to the library."""

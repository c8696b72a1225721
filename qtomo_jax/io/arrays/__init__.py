"""Arrays of counts, effects or single shots."""

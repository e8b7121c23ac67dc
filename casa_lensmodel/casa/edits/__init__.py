"""Write flags, weights, models and new tables, so that each edit can be undone."""

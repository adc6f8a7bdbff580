"""Problems: formulas, regions and profiles. Nothing here knows of walkers."""

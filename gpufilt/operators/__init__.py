"""One package for each family. Importing a family registers its operators."""
